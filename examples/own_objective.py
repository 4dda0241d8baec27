"""A task of your own on our crossroad, ranked by the age of information, with a metric of your own.

To benchmark a learner on it, beside the crossroad's baselines, run:
cv2x benchmark ippo --import examples/own_objective.py --tasks fresh-dense
"""

import numpy as np

import cv2x_env
from cv2x_agents.loading import load_policy


def late(records: dict[str, np.ndarray]) -> float:
    """The share of an episode's messages that did not arrive within 5 ms."""
    return 1 - (records["latency_ms"] <= 5).mean()


TASK = cv2x_env.Task(
    "fresh-dense",
    version=1,
    scenario=cv2x_env.TASKS["dense"].scenario,
    metric="mean_age_ms",
    lower_is_better=True,
    metrics={"late": late},
    anonymous=True,
    episodes=16,
)
cv2x_env.register(TASK)

if __name__ == "__main__":
    results = [
        cv2x_env.evaluate(load_policy(name, TASK, seed), "fresh-dense", seed=seed)
        for name in ("blind", "listen")
        for seed in range(2)
    ]
    cv2x_env.write_report(results, "runs/fresh", rows={"listen": "Sensing", "blind": "No sensing"})
    for result in results[::2]:
        means = {name: round(result.metrics[name]["mean"], 2) for name in ("mean_age_ms", "late")}
        print(result.policy, means)
