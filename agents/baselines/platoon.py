"""The platoons' hand-written policies: three that each leader follows alone, and a scheduler."""

from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cv2x_env import BatchEnv, HybridSpace, Platoons
from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.jit import inline
from cv2x_env.core.vector_math import f32
from cv2x_env.envs.api import scenario_of
from cv2x_env.radio.rates import rate_bps_hz, rate_table
from cv2x_env.worlds.platoon.scenario import LEAST_DBM, PLATOON, REPORT
from cv2x_env.worlds.platoon.state import PlatoonSnapshot

from .arrays import Array, Seeded, refuse_partial
from .tuning import Fitted, trial_batch

_TRIAL_VEHICLES = 1500  # One trial has at most this many vehicles, over all its copies.
_TRIAL_PAIRS = 8000  # A step's work grows with the pairs of platoons, so those are limited too.
_SWEEPS = 3
_POWERS = 4
_THRESHOLD_MS = 3


def encode(scenario: Platoons, rb: ArrayLike, mode: ArrayLike, power_dbm: ArrayLike) -> Array:
    """Return the actions with these RBs and modes, and with the nearest power on offer.

    A power of 0 dBm or less means silence, if the scenario allows that.
    """
    levels_dbm, choice = np.array(scenario.power_levels_dbm), 2 * np.asarray(rb) + mode
    if scenario.continuous_power:
        power = np.clip(2 * np.asarray(power_dbm) / levels_dbm.max() - 1, -1, 1)
        return HybridSpace((scenario.num_rbs, 2)).encode(choice, power)
    level = abs(np.asarray(power_dbm)[..., None] - levels_dbm).argmin(axis=-1)
    is_silent = scenario.allow_silence & (np.asarray(power_dbm) <= 0)
    return np.where(is_silent, scenario.num_actions - 1, choice * len(levels_dbm) + level)


class LoadFirst:
    """Platoon p keeps to RB p mod F at 23 dBm. It serves its followers, and then reports."""

    name = "load-first"

    def __init__(self, scenario: Platoons, seed: int = 0) -> None:
        refuse_partial(self.name, scenario)
        self._scenario = scenario

    def __call__(self, observations: Array, masks: Array) -> Array:
        rb = np.arange(observations.shape[1]) % self._scenario.num_rbs
        return encode(self._scenario, rb, np.where(observations[..., -1] > 0, PLATOON, REPORT), 23)


class AgeThreshold:
    """A rule in which a leader reports as soon as its age reaches 3 ms.

    It reports at full power, on its best RB towards the base station. At other times it serves its
    followers at the least power, on its worst RB towards the base station.
    """

    name = "age-threshold"

    def __init__(self, scenario: Platoons, seed: int = 0) -> None:
        self._scenario = scenario

    def __call__(self, observations: Array, masks: Array) -> Array:
        scenario = self._scenario
        fading_loss = observations[..., 1 : scenario.num_rbs + 1]
        reports = np.rint(observations[..., -2] * scenario.age_cap_ms) >= _THRESHOLD_MS
        return encode(
            scenario,
            np.where(reports, fading_loss.argmin(axis=2), fading_loss.argmax(axis=2)),
            np.where(reports, REPORT, PLATOON),
            np.where(reports, max(scenario.power_levels_dbm), LEAST_DBM),
        )


class WhenDue(Seeded):
    """A rule in which a leader reports at full power on its best RB, once a report is due.

    At other times it serves its followers on an RB where the base station hears it little. Its
    power then rises with its load, and as the deadline comes nearer.
    """

    name = "when-due"
    parameters: ClassVar[dict[str, float]] = {
        "due_ms": 2.0,  # With a load, it reports half of the time at this age.
        "idle_due_ms": 2.0,  # Without a load, it reports half of the time at this age.
        "haste": 1.0,  # A load puts reports off by this many ms, times its urgency.
        "sharpness": 10.0,
        "serve_db": 40.0,  # It serves at the power that gives its worst follower this SNR.
        "leak_db": 5.0,  # It lowers that power until the base station hears at most this SNR.
        "db_per_urgency": 15.0,  # It then raises the power by this much, times the urgency.
        "quietness": 1.0,  # The leak to the base station has this weight in choosing an RB.
    }

    def __init__(self, scenario: Platoons, seed: int = 0, **parameters: float) -> None:
        super().__init__(seed)
        self._scenario, self._parameters, self._clock_ms = scenario, self.parameters | parameters, 0
        self.reset()

    def reset(self) -> None:
        """Begin an episode.

        With `world="persistent"` that may be in the middle of a payload, so the first observation
        decides whether the clock restarts.
        """
        self._has_begun = False

    def __call__(self, observations: Array, masks: Array) -> Array:
        scenario, parameters, seen = self._scenario, self._parameters, observations
        rbs, size = scenario.num_rbs, scenario.platoon_size
        vehicle_budget_db, station_budget_db = scenario.budgets_db
        # Find the transmit power that would arrive at the level of the noise, on each RB.
        fading_db = 35 * seen[..., rbs + size : -3].reshape(*seen.shape[:2], size - 1, rbs) - 10
        slow_db = 60 * seen[..., rbs + 1 : rbs + size, None] + 60
        to_last_dbm = (slow_db + fading_db).max(axis=2) + scenario.noise_dbm - vehicle_budget_db
        to_station_dbm = 60 * seen[..., :1] + 35 * seen[..., 1 : rbs + 1] + scenario.noise_dbm
        to_station_dbm += 50 - station_budget_db
        age_ms, load = seen[..., -2] * scenario.age_cap_ms, seen[..., -1]
        if not self._has_begun:
            self._has_begun, self._clock_ms = True, self._clock_ms * int((load < 1).any())
        urgency = np.minimum(load / (1 - self._clock_ms / scenario.deadline_ms), 3)
        self._clock_ms = (self._clock_ms + 1) % scenario.deadline_ms

        due_ms = np.where(
            load > 0,
            parameters["due_ms"] + parameters["haste"] * urgency,
            parameters["idle_due_ms"],
        )
        reports = self._rng.logistic(size=load.shape) < parameters["sharpness"] * np.log(
            age_ms / due_ms
        )
        rb = (
            to_last_dbm * (load > 0)[..., None] - parameters["quietness"] * to_station_dbm
        ).argmin(axis=2)
        limits_dbm = np.minimum(
            to_last_dbm + parameters["serve_db"], to_station_dbm + parameters["leak_db"]
        )
        serve_dbm = np.take_along_axis(limits_dbm, rb[..., None], 2)[..., 0]
        serve_dbm = np.maximum(serve_dbm + parameters["db_per_urgency"] * urgency, LEAST_DBM) * (
            load > 0
        )
        return encode(
            scenario,
            np.where(reports, to_station_dbm.argmin(axis=2), rb),
            np.where(reports, REPORT, PLATOON),
            np.where(reports, max(scenario.power_levels_dbm), serve_dbm),
        )


class _Problem(NamedTuple):
    """What the scheduler knows of one copy. Powers are in units of the noise."""

    gain: Array  # (receivers, P)
    fading: Array  # (receivers, P, F) This is the fading of the coming subframe.
    report_worth: Array  # (P,)
    rate_worth: Array  # (P,) This is the worth of each bit/s/Hz.
    useful_rate: Array  # (P,) This rate would finish the load.
    powers: Array  # The last is 0, for a leader that is off the air.
    report_sinr: float
    followers: int
    rate_table: Array


@inline
def _gain(problem: _Problem, receiver: int, leader: int, rb: int) -> float:
    return problem.gain[receiver, leader] * problem.fading[receiver, leader, rb]


@inline
def _receivers(problem: _Problem, leader: int, mode: int) -> range:
    receivers, count = problem.gain.shape
    if mode == REPORT:
        return range(receivers - 1, receivers)
    followers = problem.followers
    return range(count + leader * followers, count + (leader + 1) * followers)


@inline
def _worth(problem: _Problem, leader: int, mode: int, sinr: float) -> float:
    if mode == REPORT:
        return problem.report_worth[leader] * (sinr > problem.report_sinr)
    rate = rate_bps_hz(problem.rate_table, f32(sinr))
    return problem.rate_worth[leader] * min(rate, problem.useful_rate[leader])


@inline
def _weigh_choices(
    problem: _Problem, plan: Array, heard: Array, own: int, worst: Array, totals: Array
) -> None:
    """Fill `totals` with the worth of all on an RB, if `own` joins it in each mode and power."""
    powers = problem.powers
    totals[:] = 0
    for leader in range(len(plan)):
        rb, mode, level = plan[leader]
        if leader == own:
            for rb, mode in np.ndindex(totals.shape[:2]):
                least = np.inf
                for at in _receivers(problem, own, mode):
                    least = min(least, _gain(problem, at, own, rb) / (1 + heard[rb, at]))
                for level in range(len(powers)):
                    totals[rb, mode, level] += _worth(problem, own, mode, powers[level] * least)
        elif powers[level] > 0 and (mode == REPORT or problem.useful_rate[leader] > 0):
            worst[:] = 0  # This becomes 1 / SINR of this leader, for each power of `own`.
            for at in _receivers(problem, leader, mode):
                signal = powers[level] * _gain(problem, at, leader, rb)
                rest = (1 + max(heard[rb, at] - signal, 0)) / signal
                leak = _gain(problem, at, own, rb) / signal
                for tried in range(len(powers)):
                    worst[tried] = max(worst[tried], rest + powers[tried] * leak)
            for tried in range(len(powers)):
                worth = _worth(problem, leader, mode, 1 / worst[tried])
                totals[rb, PLATOON, tried] += worth
                totals[rb, REPORT, tried] += worth


@inline
def _add_sender(problem: _Problem, plan: Array, heard: Array, own: int, sign: int) -> None:
    rb, _, level = plan[own]
    power = sign * problem.powers[level]
    for at in range(heard.shape[1]):
        heard[rb, at] += power * _gain(problem, at, own, rb)


@numeric_jit
def _schedule(problem: _Problem) -> Array:
    """Let each leader in turn, the oldest first, take the choice that adds most worth.

    Among equal choices it takes the lowest power, or the highest for a report that arrives.

    Returns:
        Each leader's RB, mode and power level, (P, 3).
    """
    receivers, count, rbs = problem.fading.shape
    levels = len(problem.powers) - 1
    plan = np.full((count, 3), -1)
    heard = np.zeros((rbs, receivers))
    worst = np.zeros(levels + 1)
    totals = np.zeros((rbs, 2, levels + 1))
    for _ in range(_SWEEPS):
        before = plan.copy()
        for own in np.argsort(-problem.report_worth):
            _add_sender(problem, plan, heard, own, -1)
            _weigh_choices(problem, plan, heard, own, worst, totals)
            most = -np.inf
            for rb in range(rbs):
                for mode in (PLATOON, REPORT):
                    for level in range(levels):
                        # A report that only just arrives leaves no room for those who come later.
                        gained = totals[rb, mode, level] - totals[rb, mode, -1]
                        gained += 1e-6 * level * (1 if mode == REPORT and gained > 0 else -1)
                        if gained > most:
                            plan[own, 0], plan[own, 1], plan[own, 2] = rb, mode, level
                            most = gained
            _add_sender(problem, plan, heard, own, 1)
        if (plan == before).all():
            break
    return plan


class MaxWeight:
    """A central scheduler that clears the most age and sends the most urgent load.

    It runs a local search on the coming subframe's fading.
    """

    name = "max-weight"
    centralized = True
    parameters: ClassVar[dict[str, float]] = {"load_worth": 60.0, "haste": 1.5, "patience": 1.0}

    def __init__(self, scenario: Platoons, seed: int = 0, **parameters: float) -> None:
        scenario.warn_of_link_model(self.name)
        self._scenario = scenario
        self._parameters = self.parameters | parameters
        levels_dbm = scenario.power_levels_dbm
        if scenario.continuous_power:
            levels_dbm = tuple(np.linspace(LEAST_DBM, max(levels_dbm), _POWERS))
        self._levels_dbm = np.array([-np.inf] * scenario.allow_silence + sorted(levels_dbm))
        self._per_rate = scenario.rb_bandwidth_hz / 1000
        self._radio = (
            np.append(10 ** ((self._levels_dbm - scenario.noise_dbm) / 10), 0),
            2 ** min(scenario.report_bits / self._per_rate, 500) * 1.001 - 1,
            scenario.platoon_size - 1,
            rate_table(scenario, scenario.rb_bandwidth_hz),
        )

    def __call__(self, observations: Array, masks: Array, view: PlatoonSnapshot) -> Array:
        scenario, parameters, bits = (
            self._scenario,
            self._parameters,
            8 * self._scenario.payload_bytes,
        )
        time_left = 1 - view.clock_ms[:, None] % scenario.deadline_ms / scenario.deadline_ms
        urgency = np.minimum(view.load_bits / bits / time_left, 10) ** parameters["haste"]
        by_copy = zip(
            view.gain,
            view.fading,
            view.age_ms ** float(parameters["patience"]),
            parameters["load_worth"] * urgency * self._per_rate / bits,
            view.load_bits / self._per_rate,
            strict=True,
        )
        plans = np.array([_schedule(_Problem._make(own + self._radio)) for own in by_copy])
        rb, mode, level = np.moveaxis(plans, 2, 0)
        return encode(scenario, rb, mode, self._levels_dbm[level].clip(0))


def _trial_copies(source: Platoons | BatchEnv) -> BatchEnv:
    scenario = scenario_of(source)
    count = scenario.num_platoons
    copies = min(_TRIAL_VEHICLES // (count * scenario.platoon_size), _TRIAL_PAIRS // count**2)
    return trial_batch(max(copies, 1), source, max_cycles=scenario.deadline_ms, world="fresh")


when_due = Fitted("when-due", WhenDue, _trial_copies)
max_weight = Fitted("max-weight", MaxWeight, _trial_copies)
