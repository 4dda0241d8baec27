"""Turn-taking on the RBs that no I-VUE holds. Neither rule senses the channel."""

import itertools

import numpy as np

from cv2x_env import V2I_MODE, V2V_MODE, Policy, Scenario, Task, decode_observation, encode_action
from cv2x_env.worlds.crossroad.spaces import as_played

from ..arrays import Array, mode_rates, refuse_partial, silence_idle
from ..ranking import Ranking
from ..tuning import fitted_on, tune

_MAX_TURN_COUNTS = 25


class BlindTurns:
    """Cuts the unused RBs' time before the deadline into turns, and deals them out by index.

    A pair sees only its index and the clock, and sends at full power in the one `mode`. `layout` is
    (turns, served). Pairs from index `served` on never send; with more pairs served than there are
    turns, some share one.
    """

    name = "blind-turns"

    def __init__(self, scenario: Scenario, layout: tuple[int, int], mode: int = V2V_MODE) -> None:
        refuse_partial("a timetable", scenario)
        turns, served = layout
        rbs = _usable_rbs(scenario)
        index = np.arange(scenario.num_pairs)
        turn = index % turns
        lane, place = turn % len(rbs), turn // len(rbs)
        turns_on_rb = (turns - 1 - lane) // len(rbs) + 1
        self._scenario = scenario
        self._mode = mode
        top = scenario.num_power_levels - 1
        self._direct = encode_action(scenario, rbs[lane], V2V_MODE, top)
        self._can_relay = scenario.num_rbs > scenario.num_ivues
        # Rounding up gives the longer turns to the low indices, which are the first to be shared.
        self._from_ms = -(-place * scenario.deadline_ms // turns_on_rb)
        self._until_ms = -(-(place + 1) * scenario.deadline_ms // turns_on_rb) * (index < served)

    def __call__(self, observations: Array, masks: Array) -> Array:
        scenario = self._scenario
        age_ms = np.rint((1 - observations[..., -1]) * scenario.deadline_ms)
        left_ms = np.maximum(self._until_ms - age_ms, 0) * (age_ms >= self._from_ms)
        sends, mode = self._choose(observations, left_ms)
        actions = self._direct + mode * self._can_relay * scenario.num_power_levels
        return as_played(scenario, silence_idle(actions * sends, masks))

    def _choose(self, observations: Array, left_ms: Array) -> tuple[Array, Array | int]:
        """Whether each pair sends, and in which mode, given what is left of its turn."""
        return left_ms > 0, self._mode


class Turns(BlindTurns):
    """Takes turns on the unused RBs, in the mode that its own gains make faster.

    `relay_bias` scales the V2I rate in that choice. A pair leaves its turn to whoever shares it
    when it expects to send less than `give_up_below` of its load in the time that is left.
    """

    name = "turns"

    def __init__(
        self, scenario: Scenario, layout: tuple[int, int], relay_bias: float, give_up_below: float
    ) -> None:
        super().__init__(scenario, layout)
        self._relay_bias = relay_bias
        self._give_up_below = give_up_below
        self._table = scenario.rate_table()

    def _choose(self, observations: Array, left_ms: Array) -> tuple[Array, Array | int]:
        scenario = self._scenario
        seen = decode_observation(scenario, observations)
        snr_per_gain = scenario.power_levels_mw[-1] / scenario.noise_mw
        snr = snr_per_gain * 10 ** (np.array([seen.own_gain_db, seen.base_station_gain_db]) / 10)
        direct, relayed = mode_rates(self._table, *snr)
        relays = relayed * self._relay_bias > direct
        reach_bits = np.where(relays, relayed, direct) * scenario.bits_per_unit_rate * left_ms
        return reach_bits > self._give_up_below * seen.load_bits, relays.astype(int)


def _usable_rbs(scenario: Scenario) -> Array:
    unused = np.arange(scenario.num_ivues, scenario.num_rbs)
    return unused if len(unused) else np.arange(scenario.num_rbs)


def _layouts(scenario: Scenario) -> tuple[tuple[int, int], ...]:
    pairs = scenario.num_pairs
    most = min(pairs, len(_usable_rbs(scenario)) * max(scenario.deadline_ms // 2, 1))
    counts = np.unique(np.linspace(1, most, _MAX_TURN_COUNTS).round().astype(int)).tolist()
    shared = {(n, min(pairs, int(n * sharing))) for n in counts for sharing in (1, 1.5, 2, 3, 4)}
    return tuple(sorted(shared))


def _planned(scenario: Scenario, plan: tuple[tuple[int, int], int]) -> BlindTurns:
    return BlindTurns(scenario, *plan)


def blind_turns(scenario: Scenario, seed: int = 0, task: Task | None = None) -> Policy:
    """Make `blind-turns`, with the timetable and the mode that score best on training drops."""
    plans = tuple(itertools.product(_layouts(scenario), (V2I_MODE, V2V_MODE)))
    best = tune(_planned, scenario, Ranking.of(scenario, task, anonymous=False), plan=plans)
    return fitted_on(scenario, _planned(scenario, **best))


def turns(scenario: Scenario, seed: int = 0, task: Task | None = None) -> Policy:
    """Make `turns`, with the timetable and the thresholds that score best on training drops."""
    best = tune(
        Turns,
        scenario,
        Ranking.of(scenario, task, anonymous=False),
        layout=_layouts(scenario),
        relay_bias=(1.0, 0.9, 1.05, 1.1, 1.2, 1.3, 1.5, 2.0),
        give_up_below=(0.8, 0.0, 0.6, 0.7, 0.9, 1.0, 1.1),
    )
    return fitted_on(scenario, Turns(scenario, **best))
