"""Train MaskablePPO with one network that all pairs share. Needs the `sb3` extra.

The network gets the raw observation and each pair's index, from which it learns a timetable. That
works only on the indexed tasks, so see sb3_shortlist.py for the others. To benchmark it, run:

    cv2x benchmark examples/sb3_maskable_ppo.py:train --tasks k10
"""

from collections.abc import Callable

from sb3_contrib import MaskablePPO
from stable_baselines3.common.vec_env import VecNormalize

import cv2x_env
from cv2x_env.adapters.sb3 import PairVecEnv

COPIES = 64
STAGES = 5  # The learning curve has this many points.


def train(
    scenario: cv2x_env.Scenario,
    seed: int,
    report: Callable = print,
    subframes: int = 64_000,
    pair_index: bool = True,
    gamma: float = 0.7,
    deterministic: bool = True,
) -> cv2x_env.Policy:
    env = PairVecEnv(COPIES, scenario, pair_index=pair_index, info_keys=())
    model = MaskablePPO(
        "MlpPolicy",
        VecNormalize(env, norm_obs=False, gamma=gamma),
        n_steps=10,
        batch_size=800,
        n_epochs=2,
        learning_rate=3e-3,
        gamma=gamma,
        seed=seed,
    )
    for _ in range(STAGES):  # SB3 counts each pair's action as a step.
        model.learn(subframes * scenario.num_pairs // STAGES, reset_num_timesteps=False)
        report(cv2x_env.from_sb3(model, deterministic), model.num_timesteps // scenario.num_pairs)
    return cv2x_env.from_sb3(model, deterministic)


def train_anonymous(
    scenario: cv2x_env.Scenario, seed: int, report: Callable = print, subframes: int = 100_000
) -> cv2x_env.Policy:
    """Train for an anonymous task on the raw interface, where PPO learns next to nothing."""
    return train(scenario.replace(reward="fair-local"), seed, report, subframes, False, 0.9, False)


if __name__ == "__main__":
    from cv2x_agents.loading import load_policy

    k10 = cv2x_env.TASKS["k10"].scenario
    learnt = train(k10, seed=0, report=lambda *_: None, subframes=32_000)
    ours, uniform = (
        cv2x_env.evaluate(policy, "k10").metrics["score"]
        for policy in (learnt, load_policy("uniform", k10))
    )
    print(f"MaskablePPO {ours}\nuniform     {uniform}")
    assert ours["ci_low"] > uniform["ci_high"], "it should have learnt to beat uniform actions"
