"""The settings of the NR sidelink."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from ...broadcast.metrics import LABELS
from ...broadcast.settings import BroadcastSettings
from ...core.arrays import Array
from ...core.describing import with_settings_in_help
from ...core.scenario import MAX_CYCLES
from ...core.settings import Settings, one_of, part, setting
from ...radio.winner import highway_loss_db, low_antenna_loss_db, nlos_loss_db
from ...roads.base import Roads
from ...roads.ring import RandomRing
from .grid import LAST_MCS, SUBCARRIERS, GridSettings, link_level_sinr_db
from .messages import CAM_LONGEST_MS, LEAST_GAP_MS, MODELS, MOST_BYTES, STEP_MS, Messages

Grant = Literal["keep", "reselect", "dynamic"]
GRANTS: tuple[Grant, ...] = ("keep", "reselect", "dynamic")
MOST_COPIES, FARTHEST_COPY_SLOTS = 3, 31
OBSERVATION_SIZE, LEAST_QUEUE_PACKETS = 26, 8
_PROCESSING_SLOTS = ((1, 3), (1, 5), (2, 9))  # Each numerology has its Tproc0 and Tproc1.
_PERIODIC = ("periodic-1", "periodic-2")
_AGE_LABELS = {
    "cost_ms": "age and weighted energy (ms)",
    **{name: LABELS[name] for name in ("prr", "channel_busy_ratio")},
    "energy_mj_per_s": "energy (mJ/s)",
    "mean_age_ms": LABELS["mean_age_ms"],
}
_MOST_ACTIONS = 10_000
_LINK_BYTES = 28
_MOST_COPY_BYTES = 4 << 30


class Choices(NamedTuple):
    """The values that an action picks among. Each tuple starts with the scenario's own value."""

    power_dbm: tuple[float, ...]
    mcs: tuple[int, ...]
    transmissions: tuple[int, ...]
    send_every: tuple[int, ...]
    grant: tuple[Grant, ...]


@dataclass(frozen=True, kw_only=True)
class RadioSettings(Settings):
    """Powers and reception."""

    power_dbm: float = setting(23.0, -30, 40)
    """The power of one transmission, which is spread evenly over its subchannels."""
    antenna_gain_dbi: float = setting(3.0, -10, 20)
    """The antenna gain at each end of a link."""
    noise_figure_db: float = setting(9.0, 0, 30)
    """The noise figure of each receiver."""
    channel: Literal["winner", "highway"] = "winner"
    """The law of path loss for links in sight: `"winner"` is WINNER+ B1, and `"highway"` is the
    highway law of TR 37.885.
    """
    decorrelation_m: float = setting(25.0, 0.001, 1e6)
    """The decorrelation distance of the shadowing. From one step to the next, a link's shadowing
    keeps a correlation of exp(-|change of its length| / `decorrelation_m`).
    """
    in_band_emission: bool = False
    """Whether a sender's power leaks into the other subchannels."""
    emission_mask: Literal["wilab", "standard"] = "wilab"
    """How much power leaks with `in_band_emission`: as in WiLabV2Xsim (`"wilab"`), or as much as TS
    38.101-1 allows (`"standard"`).
    """
    decoding: Literal["threshold", "bler"] = "threshold"
    """With `"threshold"`, a packet is received if its SINR reaches a threshold. With `"bler"`, it
    is lost at random, by a link-level curve of the block error rate.
    """
    sinr_threshold_db: float | None = setting(None, -20, 50)
    """The SINR that a packet needs at the scenario's MCS. With `decoding="bler"` it is the SINR at
    which 10% are lost. By default it follows from the MCS and the packet's size. If your value
    would make a higher MCS easier to decode than a lower one, the thresholds of the other MCSs move
    with it, and you are warned.
    """


@dataclass(frozen=True, kw_only=True)
class SelectionSettings(Settings):
    """Mode 2's choice of resources (TS 38.214, 8.1.4, and TS 38.321, 5.22.1)."""

    scheduling: Literal["semi-persistent", "dynamic"] = "semi-persistent"
    """With `"semi-persistent"`, a vehicle's grant repeats and is announced. With `"dynamic"`, it
    selects new resources for each packet.
    """
    transmissions: int = setting(1, 1, MOST_COPIES)
    """How many times each packet is sent. The copies are blind, so no receiver asks for them."""
    reservation_period_ms: int | None = setting(None, 1, 1000)
    """The resource reservation interval (RRI), at which a grant repeats: 1 to 100, or whole
    hundreds. The default is 100, or 10 for `"periodic-2"`.
    """
    sensing_window_ms: int = one_of(1100, (100, 1100))
    """How far a vehicle looks back when it selects resources (T0): 100 or 1100."""
    selection_start_slots: int = setting(1, 1, 9)
    """The slots from a selection to the first resource that it may pick (T1). It is at most 3, 5 or
    9 at 15, 30 or 60 kHz.
    """
    selection_window_ms: int | None = setting(None, 1, 1000)
    """The time from a selection to the last resource that it may pick (T2). It is at most the
    deadline, which is also the default. Where urgent and normal messages mix, the default is at
    most the least time between two messages. A grant's first slot always lies within one RRI.
    """
    candidate_share: float = one_of(0.2, (0.2, 0.35, 0.5))
    """The RSRP threshold rises in steps of 3 dB until this share of the candidate resources is
    left. The standard calls the share X.
    """
    rsrp_threshold_dbm: float = setting(-110.0, -128, 0)
    """A resource counts as taken if it is announced with more power per resource element than this
    threshold.
    """
    rsrp_thresholds_dbm: tuple[float, ...] | None = setting(None, -128, 0)
    """Four thresholds by priority, which replace `rsrp_threshold_dbm`. The first two are those that
    a normal packet applies to a normal and to an urgent announcement. The last two are those of an
    urgent packet.
    """
    keep_probability: float = setting(0.0, 0, 0.8)
    """The chance that a vehicle keeps its grant when the grant's counter runs out."""
    reselect_after: int = setting(3, 1, 9)
    """A grant is given up after this many unused periods in a row."""
    reevaluation: bool = True
    """Whether a new grant is checked again shortly before its first transmission."""
    reevaluate_copies: bool = False
    """Whether a copy that the first transmission does not announce is checked again, shortly before
    the transmission that announces it. TS 38.321 asks for this.
    """
    misfit: Literal["reselect", "one-off"] = "reselect"
    """What a vehicle does with a packet for which its grant is too small or too late. With
    `"reselect"` it selects a new grant. With `"one-off"` it keeps the grant, and selects resources
    for that packet alone.
    """
    aligned_subchannels: bool = False
    """Whether a packet of L subchannels may start only at multiples of L. The standard allows any
    start."""
    congestion_control: bool = False
    """Whether a packet is dropped if it would take the vehicle's channel occupancy ratio (CR) over
    the limit of TS 103 574.
    """


@dataclass(frozen=True, kw_only=True)
class MessageSettings(Settings):
    """The applications' traffic."""

    messages: str | Messages = part(*MODELS)
    """When messages are made, and of what size: `"periodic-1"`, `"periodic-2"`, `"aperiodic-1"`,
    `"cam"`, or your own function.
    """
    message_bytes: int | None = setting(None, 1, MOST_BYTES)
    """One size for all messages, which replaces the sizes of a built-in model of `messages`."""
    deadline_ms: int | None = setting(None, 1, 1000)
    """The time within which a message must be sent. The default is 10 for `"periodic-2"`, 50 for
    `"aperiodic-1"`, and otherwise 100.
    """
    urgent_share: float = setting(0.0, 0, 1)
    """The share of the messages that are urgent. They have priority 2, and the others 5."""


@dataclass(frozen=True, kw_only=True)
class ActionSettings(Settings):
    """What an agent may choose, beside the scenario's own value of each."""

    power_choices_dbm: tuple[float, ...] = setting((23.0, 17.0, 11.0), -30, 40)
    """The powers that an agent may choose."""
    mcs_choices: tuple[int, ...] = setting((4, 11, 18), 0, LAST_MCS)
    """The MCSs that an agent may choose. A packet that does not fit at the chosen MCS is sent at
    the scenario's `mcs`.
    """
    transmission_choices: tuple[int, ...] = setting((1, 2, 3), 1, MOST_COPIES)
    """The numbers of copies of a packet that an agent may choose."""
    send_every_choices: tuple[int, ...] = setting((1, 2), 1, 10)
    """The message rates that an agent may choose. With a value of k, every k-th message is sent,
    and the RRI is k times as long. Urgent messages are always sent.
    """
    grant_choices: tuple[Grant, ...] = GRANTS
    """What an agent may do with its grant: `"keep"` it, `"reselect"` it, or send without a
    repeating grant (`"dynamic"`).
    """
    interval_choices_ms: tuple[int, ...] | None = setting(None, 1, 1000)
    """The times from one message to the next that an agent may choose, each 1 to 100 or whole
    hundreds. They need periodic messages, and replace `send_every_choices`. The chosen interval is
    also the message's RRI, and shortens its deadline if that is longer.
    """


@dataclass(frozen=True, kw_only=True)
class ObjectiveSettings(Settings):
    """What the rewards are for."""

    objective: Literal["prr", "age"] = "prr"
    """With `"prr"`, the rewards are for receptions. With `"age"`, they are for a low `cost_ms`,
    which is the mean age of information plus the weighted energy.
    """
    energy_weight: float = setting(1.0, 0, 1e6)
    """The weight of energy in `cost_ms`: a use of 1 mJ/s costs as much as this many ms of age."""


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class NRSidelink(
    ObjectiveSettings,
    ActionSettings,
    MessageSettings,
    SelectionSettings,
    RadioSettings,
    GridSettings,
    BroadcastSettings,
):
    """The settings of `CV2X-NRSidelink-v0`, 5G NR-V2X mode 2.

    Give any of them as keywords. It is frozen and checked, as `Scenario` is.

    Raises:
        ValueError: If a setting is out of range, a packet fits no grant, a window is impossible,
            or the road is too large.

    Examples:
        >>> scenario = cv2x_env.NRSidelink(subcarrier_khz=15, transmissions=2)
        >>> scenario.num_subchannels, scenario.packet_bytes(2), scenario.choices.transmissions
        (10, 388, (2, 1, 3))
    """

    least_ring_m = 1050
    measured_s = 4
    shape_fields = ("num_agents", "choices", "intervals_ms")
    later_fields = (
        *BroadcastSettings.later_fields,
        *("emission_mask", "reevaluate_copies"),
        *("interval_choices_ms", "objective", "energy_weight"),
    )

    vehicles_per_km: float = setting(100.0, 0.4, 2000)
    street_length_m: float = setting(2000.0, 50, 200_000)
    lanes_per_direction: int = setting(3, 1, 10)
    max_cycles: int = setting(60, 1, MAX_CYCLES)
    """The number of steps in an episode. With `world="fresh"`, the default is long enough for the
    warm-up and 4 s more.
    """
    warmup_s: float = setting(2.0, 0, 1e6)
    speed_deviation_kmh: float = setting(7.0, 0, 100)
    """On the ring, the standard deviation of the vehicles' speeds."""
    density_swing: float = setting(0.0, 0, 1)
    """On the ring, the density along the road varies by the factor 1 + `density_swing` x a sine."""
    least_density_share: float = setting(1.0, 0.001, 1)
    """On the ring, each drop's density is drawn between this share of `vehicles_per_km` and all of
    it, uniformly on a log scale.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_grid()
        self.check_roads()
        if self.interval_choices_ms is not None and self.messages not in _PERIODIC:
            raise ValueError(
                f"interval_choices_ms needs messages={' or '.join(map(repr, _PERIODIC))}"
            )
        self._check_windows()
        if self.rsrp_thresholds_dbm is not None and len(self.rsrp_thresholds_dbm) != 4:
            raise ValueError("rsrp_thresholds_dbm must be four numbers")
        if self.num_actions > _MOST_ACTIONS:
            raise ValueError(
                f"power_choices_dbm and the other choices give {self.num_actions:,} actions, and "
                f"the limit is {_MOST_ACTIONS:,}"
            )
        if isinstance(self.messages, str):
            size, room = self.message_bytes or MODELS[self.messages].largest_bytes, self.room_bytes
            if size > room:
                source = "message_bytes" if self.message_bytes else f"messages={self.messages!r}"
                raise ValueError(
                    f"{source} gives packets of {size:,} bytes, and the largest grant holds "
                    f"{room:,}: raise mcs or bandwidth_mhz"
                )
        # A user's path loss may be absent until the scenario is run, and the simulator checks then.
        is_known = self.has_streets and self.path_loss is None
        if is_known and self.num_agents * self.most_in_reach * _LINK_BYTES > _MOST_COPY_BYTES:
            raise ValueError(
                f"one copy would need more than {_MOST_COPY_BYTES >> 30} GiB, as packets carry "
                f"{self.reach_m:,.0f} m: lower vehicles_per_km or street_length_m"
            )

    def _check_windows(self) -> None:
        first, latest = self.selection_start_slots, self.processing_slots[1]
        if first > latest:
            raise ValueError(
                f"selection_start_slots must be at most {latest} at this subcarrier_khz"
            )
        if (self.selection_window_ms or 0) > self.latency_budget_ms:
            raise ValueError(
                f"selection_window_ms must not exceed the deadline of {self.latency_budget_ms} ms"
            )
        ends_ms = {"deadline_ms": self.latency_budget_ms, "selection_window_ms": self.window_ms}
        periods = "interval_choices_ms" if self.intervals_ms else "reservation_period_ms"
        for name, end_ms in (ends_ms | {periods: min(self.periods_ms)}).items():
            if end_ms * self.slots_per_ms - first + 1 < self.transmissions:
                raise ValueError(
                    f"{name}={end_ms} leaves no room for transmissions={self.transmissions} after "
                    f"selection_start_slots={first}"
                )
        for period_ms in self.periods_ms:
            if period_ms > 1000 or (period_ms > 100 and period_ms % 100):
                source = periods + " and send_every_choices" * (not self.intervals_ms)
                raise ValueError(
                    f"{source} give a period of {period_ms} ms, and the standard has 1 to 100 and "
                    "whole hundreds up to 1000"
                )

    @property
    def period_ms(self) -> int:
        return STEP_MS

    @cached_property
    def choices(self) -> Choices:
        """The values that an action picks among."""
        own = (self.power_dbm, self.mcs, self.transmissions, 1)
        grant = "dynamic" if self.scheduling == "dynamic" else "keep"
        offered = (self.power_choices_dbm, self.mcs_choices, self.transmission_choices)
        rates = () if self.intervals_ms else self.send_every_choices
        offers = (*offered, rates, self.grant_choices)
        lists = zip((*own, grant), offers, strict=True)
        return Choices._make(tuple(dict.fromkeys((first, *others))) for first, others in lists)

    @property
    def intervals_ms(self) -> tuple[int, ...]:
        """The intervals that an action picks among, with the message model's own first.

        The tuple is empty unless `interval_choices_ms` is set.
        """
        if self.interval_choices_ms is None:
            return ()
        return tuple(dict.fromkeys((MODELS[self._model_name].period_ms, *self.interval_choices_ms)))

    def action_choices(self) -> dict[str, tuple[object, ...]]:
        intervals = {"interval_ms": self.intervals_ms} if self.intervals_ms else {}
        return self.choices._asdict() | intervals

    @property
    def num_actions(self) -> int:
        """The number of actions, one for each combination of the choices."""
        return math.prod(map(len, self.action_choices().values()))

    @property
    def reward_scale(self) -> float:
        # A choice changes an age by tens of ms, so those rewards are scaled down.
        return 1 / 30 if self.objective == "age" else 1.0

    @property
    def observation_size(self) -> int:
        return OBSERVATION_SIZE

    @property
    def _model_name(self) -> str:
        return self.messages if isinstance(self.messages, str) else "periodic-1"

    @property
    def latency_budget_ms(self) -> int:
        """A message's deadline, which is `deadline_ms` or its default."""
        return self.deadline_ms or MODELS[self._model_name].deadline_ms

    @property
    def window_ms(self) -> int:
        """The end of the selection window (T2), which is `selection_window_ms` or its default."""
        longest_ms = self._least_gap_ms if self._mixes_priorities else self.latency_budget_ms
        return self.selection_window_ms or min(longest_ms, self.latency_budget_ms)

    @property
    def _mixes_priorities(self) -> bool:
        return isinstance(self.messages, str) and 0 < self.urgent_share < 1

    def check_queueing(self) -> None:
        """Raise if serving one packet at a time would drop packets even on an empty road."""
        wait_ms = self.window_ms
        if self.scheduling != "dynamic":
            wait_ms = min(wait_ms, self.periods_ms[0])
        if self._mixes_priorities and wait_ms > self._least_gap_ms:
            raise ValueError(
                "a vehicle serves one packet at a time, so urgent messages would hold others past "
                f"their deadline: set selection_window_ms={self._least_gap_ms} or less, the least "
                "time between two messages"
            )

    @property
    def longest_interval_ms(self) -> int:
        usual_ms = CAM_LONGEST_MS if self.messages == "cam" else self.message_period_ms
        return max(self.intervals_ms, default=usual_ms * max(self.choices.send_every))

    @property
    def _least_gap_ms(self) -> int:
        return (
            MODELS[self.messages].least_gap_ms if isinstance(self.messages, str) else LEAST_GAP_MS
        )

    @property
    def queue_packets(self) -> int:
        """The length of a vehicle's queue.

        It holds more messages than can come within a deadline, so a full queue never causes a loss.
        """
        return max(self.latency_budget_ms // self._least_gap_ms + 2, LEAST_QUEUE_PACKETS)

    @property
    def message_period_ms(self) -> int:
        """The usual time between messages. For a user's own traffic, the RRI stands for it."""
        stated_ms = None if isinstance(self.messages, str) else self.reservation_period_ms
        return stated_ms or MODELS[self._model_name].period_ms

    @property
    def periods_ms(self) -> tuple[int, ...]:
        """The RRIs of the pool, one for each message rate."""
        period_ms = self.reservation_period_ms or MODELS[self._model_name].period_ms
        return self.intervals_ms or tuple(period_ms * every for every in self.choices.send_every)

    @property
    def processing_slots(self) -> tuple[int, int]:
        """The standard's processing times Tproc0 and Tproc1. Tproc1 is also its T3."""
        return _PROCESSING_SLOTS[self.numerology]

    @property
    def sensed_slots(self) -> int:
        """How far selection looks back: T0, but no further than an announcement can still act."""
        acting = max(self.periods_ms) * self.slots_per_ms + FARTHEST_COPY_SLOTS
        return min(self.sensing_window_ms * self.slots_per_ms, acting)

    @property
    def room_bytes(self) -> int:
        """The largest packet that the channel holds at the scenario's MCS."""
        return self.packet_bytes(self.num_subchannels)

    @cached_property
    def emission(self) -> Array:
        """The `leaked_shares` of the scenario's `emission_mask`."""
        return self.leaked_shares(self.emission_mask == "standard")

    def _usual_sinr_db(self, rbs: int, mcs: int) -> float:
        return link_level_sinr_db(mcs) if self.decoding == "bler" else self.threshold_db(rbs, mcs)

    @cached_property
    def _sinr_shift_db(self) -> float:
        """Return the shift that keeps the other MCSs' thresholds in order with the given one."""
        given_db, rbs = self.sinr_threshold_db, self.num_subchannels * self.subchannel_rbs
        usual_db = {mcs: self._usual_sinr_db(rbs, mcs) for mcs in self.choices.mcs}
        if given_db is None or all(
            (x - self.mcs) * (usual_db[x] - given_db) >= 0 for x in usual_db
        ):
            return 0.0
        return given_db - usual_db[self.mcs]

    def needed_sinr_db(self, rbs: int, mcs: int) -> float:
        """Return the SINR that a packet on these RBs needs, or at which the curve loses 10%."""
        given_db, usual_db = self.sinr_threshold_db, self._usual_sinr_db(rbs, mcs)
        if given_db is None or mcs == self.mcs:
            return usual_db if given_db is None else given_db
        return (max if mcs > self.mcs else min)(usual_db + self._sinr_shift_db, given_db)

    @property
    def subchannel_noise_dbm(self) -> float:
        """The noise power in one subchannel."""
        hertz = self.subchannel_rbs * SUBCARRIERS * self.subcarrier_khz * 1000
        return -174 + self.noise_figure_db + 10 * math.log10(hertz)

    @property
    def margin_db(self) -> float:
        return max(self.choices.power_dbm) + 2 * self.antenna_gain_dbi - self.subchannel_noise_dbm

    def built_in_loss_db(self, distance_m: Array, los: bool) -> Array:
        law = low_antenna_loss_db if self.channel == "winner" else highway_loss_db
        return law(distance_m) if los else np.maximum(law(distance_m), nlos_loss_db(distance_m))

    @property
    def _is_ring(self) -> bool:
        return self.has_streets and self.traffic == "ring"

    @property
    def peak_vehicles_per_km(self) -> float:
        return self.vehicles_per_km * (1 + self.density_swing * self._is_ring)

    @property
    def most_in_reach(self) -> int:
        """An upper bound on the number of vehicles whose x is within `reach_m` of any one's."""
        if not self.has_streets:
            return self.num_agents
        share = 2 * self.reach_m / self.street_length_m
        # A whole crossing street may be within reach too.
        share += 0 if self.is_one_road else 1 / self.streets_each_way
        peak = self.peak_vehicles_per_km / self.vehicles_per_km
        return self.most_vehicles(share * peak * self.mean_vehicles)

    def open_roads(self) -> Roads:
        if not self._is_ring:
            return super().open_roads()
        variety = (self.speed_deviation_kmh, self.density_swing, self.least_density_share)
        return RandomRing(self, self.mean_vehicles, *variety)

    def main_metrics(self) -> Mapping[str, str]:
        return _AGE_LABELS if self.objective == "age" else super().main_metrics()

    def pictured_steps(self, animated: bool) -> int:
        return 20

    def concerns(self) -> Iterator[str]:
        yield from super().concerns()
        if self._sinr_shift_db:
            yield (
                f"sinr_threshold_db={self.sinr_threshold_db:g} at mcs={self.mcs} would make a "
                "higher MCS the easier one, so the thresholds of the other mcs_choices move by "
                f"the same {self._sinr_shift_db:+.1f} dB"
            )
        if (self.sinr_threshold_db or 0) < 0 and self.decoding == "threshold":
            yield "sinr_threshold_db is below 0 dB, but a packet's control message still needs that"

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from super().unused_settings()
        if not self._is_ring:
            names = ("speed_deviation_kmh", "density_swing", "least_density_share")
            yield names, 'traffic is not "ring"'
        if self.path_loss is not None:
            yield ("channel",), "your own path_loss gives the loss"
        if not self.in_band_emission:
            yield ("emission_mask",), "in_band_emission is off"
        if not self.reevaluation:
            yield ("reevaluate_copies",), "reevaluation is off"
        if self.rsrp_thresholds_dbm is not None:
            yield ("rsrp_threshold_dbm",), "rsrp_thresholds_dbm gives the thresholds"
        if not isinstance(self.messages, str):
            yield ("message_bytes",), "your own messages give the sizes"
        if self.intervals_ms:
            yield ("send_every_choices", "reservation_period_ms"), "agents pick their intervals"
        if self.objective != "age":
            yield ("energy_weight",), 'objective is not "age"'
        if self.choices.grant == ("dynamic",):
            yield ("keep_probability", "reselect_after", "misfit"), "no grant repeats"
