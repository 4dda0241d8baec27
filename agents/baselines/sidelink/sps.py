"""Sensing-based semi-persistent scheduling (TS 36.213, 14.1.1.6), on the observations alone."""

import math
from dataclasses import dataclass

import numpy as np

from cv2x_env import Sidelink
from cv2x_env.core.arrays import Real
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import Settings, setting
from cv2x_env.core.vector_math import f32, from_db
from cv2x_env.worlds.sidelink.scenario import IS_NEW
from cv2x_env.worlds.sidelink.spaces import KEEP, LEAST_POWER_DBM, SPAN_DB, encode_action

from ..arrays import Array, Seeded

_COUNTER_AT_10_HZ = (5, 15)  # This range is from TS 36.321. It grows in proportion at higher rates.
# For each number of subchannels, the scenario's noise is taken over this many RBs.
_PACKET_RBS = {4: 10, 2: 12}
_SUBCARRIERS_PER_RB = 12
_SHADOWING_DEVIATIONS = 5


@dataclass(frozen=True, kw_only=True)
class SPSSettings(Settings):
    """The settings of `SPS`. The defaults are those of the published curves."""

    keep_probability: float = setting(0.0, 0, 1)
    """The chance that a vehicle keeps its resource when its counter runs out."""
    threshold_dbm: float = setting(-90.5, -130, 10)
    """A resource is excluded if the packet that reserves it arrives with more power than this."""
    rsrp_threshold_dbm: float | None = setting(None, -160, 0)
    """The threshold per resource element, as the standard gives it. It replaces `threshold_dbm`."""
    packet_rbs: int | None = setting(None, 1, 275)
    """The RBs of one packet, whose whole power is its RSRP times 12 subcarriers for each RB. The
    default is 10 with 4 subchannels, and 12 with 2. With any other number of subchannels,
    `rsrp_threshold_dbm` needs this setting.
    """
    threshold_step_db: float = setting(3.0, 0.1, 50)
    """The step by which the threshold rises while too few resources are left."""
    candidate_share: float = setting(0.2, 0.001, 1)
    """The threshold rises until this share of the resources is left."""
    ranks_by_power: bool = True
    """Whether a vehicle draws only among the quietest resources left. NR leaves this step out."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rsrp_threshold_dbm is not None and "threshold_dbm" in self.changed():
            raise ValueError("give threshold_dbm or rsrp_threshold_dbm, not both")
        if self.packet_rbs is not None and self.rsrp_threshold_dbm is None:
            raise ValueError("packet_rbs needs rsrp_threshold_dbm: threshold_dbm is a whole power")


def _first_threshold_dbm(settings: SPSSettings, scenario: Sidelink) -> float:
    """Return the first threshold as a packet's whole power, which is what a vehicle observes.

    A threshold that can have no effect gets a warning.
    """
    name, given_dbm, width_db = "threshold_dbm", settings.threshold_dbm, 0.0
    if settings.rsrp_threshold_dbm is not None:
        rbs = settings.packet_rbs or _PACKET_RBS.get(scenario.num_subchannels)
        if rbs is None:
            raise ValueError(
                f"with num_subchannels={scenario.num_subchannels}, rsrp_threshold_dbm needs "
                "packet_rbs, the resource blocks of one packet"
            )
        name, given_dbm = "rsrp_threshold_dbm", settings.rsrp_threshold_dbm
        width_db = 10 * math.log10(_SUBCARRIERS_PER_RB * rbs)
    weakest_dbm = max(scenario.sensing_threshold_dbm, scenario.packet_noise_dbm)
    strongest_dbm = scenario.powers_dbm[-1] - scenario.loss_db(np.zeros(1), los=True)[0]
    strongest_dbm += _SHADOWING_DEVIATIONS * scenario.shadowing_db
    if name in settings.changed() and given_dbm + width_db < weakest_dbm:
        hint = "" if width_db else "; for a threshold per resource element, set rsrp_threshold_dbm"
        warn(
            f"{name}={given_dbm:g} can have no effect but to shift the steps by which it rises: "
            f"no reservation is decoded below {weakest_dbm - width_db:.1f} dBm, because of the "
            f"scenario's sensing_threshold_dbm and noise{hint}"
        )
    elif name in settings.changed() and given_dbm + width_db > strongest_dbm:
        warn(f"{name}={given_dbm:g} excludes no resource, as no packet is that strong")
    return min(given_dbm + width_db, float(LEAST_POWER_DBM + SPAN_DB))


class _SemiPersistent(Seeded):
    """Keeps a resource for a random number of packets, and says which is the last."""

    def __init__(self, scenario: Sidelink, seed: int, keep_probability: float) -> None:
        self._scenario, self._seed = scenario, seed
        self._keep_probability = keep_probability
        self._least, self._most = (count * scenario.rate_hz // 10 for count in _COUNTER_AT_10_HZ)
        self.restart()

    def restart(self, seed: int | None = None) -> None:
        """Start the draws anew, so that each evaluation gives the first one's figures."""
        super().restart(seed)
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._packets_left: Array = np.zeros(0, int)

    def __call__(self, observations: Array, masks: Array) -> Array:
        rows = observations.reshape(-1, observations.shape[-1])
        is_new = rows[:, 3 * self._scenario.num_resources + IS_NEW] > 0
        if len(self._packets_left) != len(rows):
            self._packets_left, is_new = np.zeros(len(rows), int), np.ones(len(rows), bool)
            self._begin_episode(len(rows))
        left = self._packets_left
        # The first counters are random, so that the vehicles do not all move at once.
        left[is_new] = self._rng.integers(1, self._most + 1, is_new.sum())
        self._sense(rows, is_new)
        resource, moves = np.full(len(rows), KEEP), np.flatnonzero(left == 0)
        resource[moves], left[moves] = self._select(rows, moves), self._counters(len(moves))
        left -= 1
        keeps = (left == 0) & (self._rng.random(len(rows)) < self._keep_probability)
        left[keeps] = self._counters(keeps.sum())
        actions = encode_action(
            self._scenario, resource, left == 0, len(self._scenario.powers_dbm) - 1
        )
        has_vehicle = masks[..., encode_action(self._scenario, KEEP, last=1)]
        return actions.reshape(masks.shape[:2]) * has_vehicle

    def _counters(self, count: int) -> Array:
        return self._rng.integers(self._least, self._most + 1, count)

    def _begin_episode(self, rows: int) -> None:
        """Allocate whatever the policy remembers during an episode."""

    def _sense(self, rows: Array, is_new: Array) -> None:
        """Remember what the vehicles heard in the last period."""

    def _select(self, rows: Array, moves: Array) -> Array:
        return self._rng.integers(self._scenario.num_resources, size=len(moves))


class Blind(_SemiPersistent):
    """Picks any resource at random when its counter runs out."""

    name = "blind"

    def __init__(self, scenario: Sidelink, seed: int = 0) -> None:
        super().__init__(scenario, seed, keep_probability=0)


class SPS(_SemiPersistent):
    """The sensing-based scheduler of LTE-V2X Mode 4. It takes the fields of `SPSSettings`."""

    name = "sps"

    def __init__(self, scenario: Sidelink, seed: int = 0, **settings: float | None) -> None:
        self._settings = SPSSettings().replace(**settings)
        self._threshold_dbm = _first_threshold_dbm(self._settings, scenario)
        super().__init__(scenario, seed, self._settings.keep_probability)

    def _begin_episode(self, rows: int) -> None:
        # A ranking by power needs the periods of the last second.
        periods = self._scenario.rate_hz * self._settings.ranks_by_power
        self._heard = np.zeros((periods, rows, self._scenario.num_resources), f32)
        self._clock = 0

    def _sense(self, rows: Array, is_new: Array) -> None:
        if len(self._heard):
            self._heard[:, is_new] = 0
            self._heard[self._clock % len(self._heard)] = rows[:, : self._scenario.num_resources]
            self._clock += 1

    def candidates(self, rows: Array, moves: Array) -> Array:
        """Return which resources (moves, M) the rows `moves` may pick from, by steps 1 to 5."""
        settings, resources = self._settings, self._scenario.num_resources
        wanted = max(round(settings.candidate_share * resources), 1)
        first = (self._threshold_dbm - LEAST_POWER_DBM) / SPAN_DB
        left = _unreserved(
            rows, moves, resources, first, settings.threshold_step_db / SPAN_DB, wanted
        )
        if not settings.ranks_by_power:
            return left
        # A tiny random factor breaks the ties between resources on which there was only noise.
        mean_mw = _mean_power_mw(self._heard, moves) * (
            1 + f32(1e-5) * self._rng.random(left.shape, f32)
        )
        mean_mw[~left] = np.inf
        return left & (mean_mw <= np.partition(mean_mw, wanted - 1, axis=1)[:, wanted - 1, None])

    def _select(self, rows: Array, moves: Array) -> Array:
        so_far = self.candidates(rows, moves).cumsum(axis=1, dtype=np.int16)
        return (so_far > self._rng.integers(so_far[:, -1:])).argmax(axis=1)


def sps_nr(scenario: Sidelink, seed: int = 0, **settings: float | None) -> SPS:
    """Make an `SPS` policy with NR mode 2's selection rule. The grid and all else stay LTE's."""
    policy = SPS(scenario, seed, **{"ranks_by_power": False} | settings)
    policy.name = "sps-nr"
    return policy


@numeric_jit
def _unreserved(
    rows: Array, moves: Array, resources: int, first: Real, step: Real, wanted: int
) -> Array:
    """Run steps 2 to 4 of the selection, with thresholds on the observation's scale."""
    left = np.zeros((len(moves), resources), np.bool_)
    for index, row in enumerate(moves):
        reserved, listened = rows[row, resources : 2 * resources], rows[row, 2 * resources :]
        threshold, count = first, 0
        while count < wanted and threshold < 1 + step:
            count = 0
            for resource in range(resources):
                left[index, resource] = (listened[resource] > 0) & (reserved[resource] <= threshold)
                count += left[index, resource]
            threshold += step
        if count == 0:  # The vehicle has heard nothing yet.
            left[index] = True
    return left


@numeric_jit
def _mean_power_mw(heard: Array, moves: Array) -> Array:
    """Return each resource's mean power over the periods in which the vehicle listened to it.

    A 0 in `heard` marks a period in which it could not listen.
    """
    periods, _, resources = heard.shape
    mean_mw, counts = np.zeros((len(moves), resources), f32), np.zeros(resources, f32)
    for index, row in enumerate(moves):
        total_mw = mean_mw[index]
        counts[:] = 0
        for period in range(periods):
            levels = heard[period, row]
            for resource in range(resources):
                listened = f32(levels[resource] > 0)
                total_mw[resource] += listened * from_db(
                    levels[resource] * SPAN_DB + LEAST_POWER_DBM
                )
                counts[resource] += listened
        for resource in range(resources):
            total_mw[resource] /= max(counts[resource], f32(1))
    return mean_mw
