"""The NR sidelink's baselines: the scenario as it is, congestion control, the best constant."""

import itertools
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from cv2x_env import BatchEnv, NRSidelink, Policy, Task
from cv2x_env.envs.api import scenario_of
from cv2x_env.envs.mixed import has_no_agent
from cv2x_env.worlds.nrsidelink.scheduling import CBR_EDGES, CR_LIMITS
from cv2x_env.worlds.nrsidelink.spaces import decode_observation, encode_action

from .arrays import Array
from .constant import Constant
from .ranking import FIRST_TRIAL_SEED, Ranking
from .tuning import coordinate_search, fitted_on, stored_for, trial_batch

_TRIAL_VEHICLES, _MOST_COPIES, _SURVIVORS = 4800, 24, 6
_POOL_FOR_EACH_DROP = 100


def standard(scenario: NRSidelink, seed: int = 0) -> Policy:
    """Make the policy that always takes action 0, which keeps the scenario's own settings."""
    return Constant(0, "raw", "standard")


class DCC:
    """Sends as many of its messages as TS 103 574's limit on its CR allows at the CBR it measures.

    If even the lowest rate on offer is over the limit, it takes that.
    """

    name = "dcc"

    def __init__(self, scenario: NRSidelink, seed: int = 0) -> None:
        self._scenario, self._every = scenario, np.sort(scenario.choices.send_every)
        self._actions = encode_action(scenario, send_every=self._every)

    def __call__(self, observations: Array, masks: Array) -> Array:
        seen = decode_observation(self._scenario, observations)
        limit = CR_LIMITS[0, np.searchsorted(CBR_EDGES, seen.channel_busy_ratio)]
        least_every = seen.demand_ratio * self._scenario.transmissions / limit
        choice = np.searchsorted(self._every, least_every).clip(max=len(self._every) - 1)
        return self._actions[choice] * (seen.active > 0)


class CBRCopies:
    """Sends two copies of each packet, or only one while its CBR is over 0.65.

    That is the second of the CBRs at which TS 103 574 tightens its limits.
    """

    name = "cbr-copies"

    def __init__(self, scenario: NRSidelink, seed: int = 0) -> None:
        self._scenario, self._actions = scenario, encode_action(scenario, transmissions=[2, 1])

    def __call__(self, observations: Array, masks: Array) -> Array:
        seen = decode_observation(self._scenario, observations)
        return self._actions[(seen.channel_busy_ratio > CBR_EDGES[1]) * 1] * (seen.active > 0)


class CBRInterval:
    """Steers its message rate to a CBR, and sends at the interval on offer that is nearest.

    The law is that of "LIMERIC: A Linear Adaptive Message Rate Algorithm for DSRC Congestion
    Control". `target_cbr` is what it aims at, and `gain_hz` and `leak` how fast it follows. It
    keeps to the power on offer that is nearest to `power_dbm`.
    """

    name = "cbr-interval"
    parameters: ClassVar[dict[str, float]] = {
        "target_cbr": 0.9,
        "gain_hz": 30.0,
        "leak": 0.1,
        "power_dbm": 17.0,
    }

    def __init__(self, scenario: NRSidelink, seed: int = 0, **parameters: float) -> None:
        if not scenario.intervals_ms:
            raise ValueError(f"{self.name} needs interval_choices_ms")
        self._scenario, self._parameters = scenario, self.parameters | parameters
        self._rates_hz = 1000 / np.array(scenario.intervals_ms)
        power_dbm = min(
            scenario.choices.power_dbm, key=lambda x: abs(x - self._parameters["power_dbm"])
        )
        self._actions = encode_action(
            scenario, power_dbm=power_dbm, interval_ms=scenario.intervals_ms
        )
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._rate_hz: Array = self._rates_hz[:1]

    def __call__(self, observations: Array, masks: Array) -> Array:
        seen, parameters = decode_observation(self._scenario, observations), self._parameters
        change_hz = parameters["gain_hz"] * (parameters["target_cbr"] - seen.channel_busy_ratio)
        rate_hz = (1 - parameters["leak"]) * self._rate_hz + change_hz
        rate_hz = np.where(seen.is_new > 0, self._rates_hz[0], rate_hz)
        self._rate_hz = rate_hz.clip(self._rates_hz.min(), self._rates_hz.max())
        nearest = abs(np.log(self._rate_hz[..., None] / self._rates_hz)).argmin(axis=-1)
        return self._actions[nearest] * (seen.active > 0)


def typical_seeds(scenario: NRSidelink, count: int) -> list[int]:
    """Return the seeds of `count` training drops on which to search for the best action.

    The best action changes with the density, so a few random drops would choose it by luck. Where
    the density varies, the drops are therefore spread evenly over its quantiles.
    """
    first = FIRST_TRIAL_SEED
    if scenario.least_density_share == 1:
        return list(range(first, first + count))
    env = trial_batch(1, scenario)
    pool = range(first, first + count * _POOL_FOR_EACH_DROP)
    by_vehicles = sorted(pool, key=lambda seed: env.reset(seed)[1]["active"].sum())
    return by_vehicles[_POOL_FOR_EACH_DROP // 2 :: _POOL_FOR_EACH_DROP]


class _BestFixed:
    """The factory of `best-fixed`, which always takes the one action that ranks best.

    That action is stored for each task. For any other scenario it is searched for.
    """

    def __call__(self, scenario: NRSidelink, seed: int = 0, task: Task | None = None) -> Policy:
        # If the mix leaves this policy no vehicle to control, fit it on the unmixed scenario.
        if has_no_agent(scenario):
            return self(scenario.unmixed())
        stored = stored_for("best-fixed", scenario, Ranking.of(scenario, task))
        action = encode_action(scenario, **stored or self.tune(scenario, task=task))
        return fitted_on(scenario, Constant(int(action), "raw", "best-fixed"))

    def tune(
        self, source: NRSidelink | BatchEnv, generations: int = 0, task: Task | None = None
    ) -> dict[str, float | str]:
        """The values of the action that ranks best on training drops.

        The MCS, the number of copies and the kind of grant act together, so all their combinations
        are tried.
        """
        scenario = scenario_of(source)
        choices = scenario.choices
        num_envs = min(_TRIAL_VEHICLES // scenario.num_agents, _MOST_COPIES)
        seeds = [typical_seeds(scenario, max(count, 1)) for count in (num_envs // 4, num_envs)]
        batches = [trial_batch(len(own), source, world="fresh") for own in seeds]

        def values(parameters: dict[str, float]) -> dict[str, float | str]:
            mcs, copies, grant = together[int(parameters["together"])]
            others = {name: value for name, value in parameters.items() if name != "together"}
            return {"mcs": mcs, "transmissions": copies, "grant": grant, **others}

        def score(parameters: dict[str, float], heat: int) -> float:
            policy = Constant(int(encode_action(scenario, **values(parameters))), "raw")
            return ranking.score(policy, batches[heat], seeds[heat])

        ranking = Ranking.of(scenario, task)
        together = list(itertools.product(choices.mcs, choices.transmissions, choices.grant))
        parameters: dict[str, Sequence[float]] = {"together": range(len(together))}
        parameters |= {"power_dbm": choices.power_dbm, "send_every": choices.send_every}
        parameters |= {"interval_ms": scenario.intervals_ms} if scenario.intervals_ms else {}
        return values(coordinate_search(score, parameters, [_SURVIVORS]))


best_fixed = _BestFixed()
