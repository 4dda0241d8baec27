"""Training from end to end: `crossroad-scorer` against Stable-Baselines3's PPO.

Both play the same worlds on one thread, with about as many weights. Each learns from every step
once, with one step of Adam for each subframe.
"""

import time

from stable_baselines3 import PPO
from threadpoolctl import threadpool_limits

from cv2x_env.adapters.sb3 import PairVecEnv

from ..pretrained.scorer.crossroad.training import CrossroadScorer, CrossroadScorerSettings
from ..runs.threads import one_thread

_TASK, _AGENTS, _ROLLOUT_STEPS = "dense", 480, 100


def training_rates(rounds: int) -> tuple[float, float]:
    """Agent-steps a second, of ours and of PPO, each in its best round of one episode."""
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
