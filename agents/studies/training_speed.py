"""Training from end to end, against Stable-Baselines3, on one thread."""

import cProfile
import math
import pstats
import time
from collections.abc import Callable

from stable_baselines3 import PPO
from threadpoolctl import threadpool_limits

from cv2x_env import TASKS, BatchEnv, Policy, Simulator
from cv2x_env.adapters.sb3 import PairVecEnv
from cv2x_env.interfaces.simulator import Interface

from ..baselines.tuning import mean_score
from ..pretrained.scorer.crossroad.training import CrossroadScorer, CrossroadScorerSettings
from ..reference import IPPO
from ..runs.threads import one_thread
from .ingredients import Hyperparameters, train_maskable_ppo

_TASK, _AGENTS, _ROLLOUT_STEPS = "dense", 480, 100
_TARGET_SCORE, _BUDGETS, _JUDGED_WORLDS = 0.9, range(10_000, 100_001, 10_000), 256


def training_rates(rounds: int) -> tuple[float, float]:
    """Agent-steps a second, of ours and of PPO, each in its best round of one episode.

    Ours is `crossroad-scorer`. Both play the same worlds, with about as many weights. Each learns
    from every step once, with one step of Adam for each subframe.
    """
    ours = CrossroadScorer(_TASK, CrossroadScorerSettings(other_tasks=(), agents_per_task=_AGENTS))
    agents = ours.env.num_envs * ours.env.num_agents
    steps = agents * ours.scenario.max_cycles
    env = PairVecEnv(ours.env.num_envs, _TASK, num_threads=1, info_keys=())
    theirs = PPO("MlpPolicy", env, n_steps=_ROLLOUT_STEPS, batch_size=agents, n_epochs=1, seed=0)
    works = (lambda: ours.learn(1), lambda: theirs.learn(steps, reset_num_timesteps=False))
    rates = [0.0, 0.0]
    with one_thread(), threadpool_limits(1):
        for _ in range(rounds + 1):  # the first may compile
            for place, work in enumerate(works):
                started = time.perf_counter()
                work()
                rates[place] = max(rates[place], steps / (time.perf_counter() - started))
    return rates[0], rates[1]


def _ippo(steps: int) -> IPPO:
    scenario = TASKS["light"].scenario
    settings = IPPO.settings_for(scenario, anonymous=True)
    learner = IPPO(scenario, settings.replace(epochs=IPPO.epochs_for(steps, scenario, settings)))
    learner.learn()
    return learner


def _maskable_ppo(steps: int) -> Policy:
    env = BatchEnv(32, "light", interface="shortlist", reward="difference", num_threads=1)
    return train_maskable_ppo(env, Hyperparameters(), 0, steps)


def seconds_to_target() -> tuple[float, float]:
    """How long `ippo` and MaskablePPO train on `light` at the least budget that reaches 0.9.

    Each budget is a run of its own, with its learning rate's whole fall, judged on training drops.
    """
    judged = BatchEnv(
        _JUDGED_WORLDS, "light", autoreset=False, interface="shortlist", num_threads=1
    )

    def seconds(train: Callable[[int], Policy]) -> float:
        train(1000)  # which may compile
        for steps in _BUDGETS:
            started = time.process_time()
            policy, taken_s = train(steps), time.process_time() - started
            if mean_score(lambda: policy, judged, "fair_score", 0) >= _TARGET_SCORE:  # noqa: B023
                return taken_s
        return math.nan

    with one_thread(), threadpool_limits(1):
        return seconds(lambda steps: _ippo(steps).policy()), seconds(_maskable_ppo)


def ippo_profile() -> dict[str, float]:
    """The shares of `ippo`'s training time on `light`, under Python's profiler."""
    _ippo(1000)  # which may compile
    with cProfile.Profile() as profile:
        _ippo(50_000)
    calls = pstats.Stats(profile).stats  # type: ignore[attr-defined]

    def seconds(*functions: Callable[..., object]) -> float:
        codes = [function.__code__ for function in functions]
        return sum(calls[x.co_filename, x.co_firstlineno, x.co_name][3] for x in codes)

    simulator = seconds(Simulator.step_layer, Simulator.reset_layer)
    interface = seconds(Interface._show, Interface._raw_actions)
    update, total = seconds(IPPO.update), seconds(IPPO.learn)
    acting = total - simulator - interface - update
    parts = {"simulator": simulator, "interface": interface, "acting": acting, "updates": update}
    return {name: part / total for name, part in parts.items()}
