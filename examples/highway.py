"""Your own roads: fixed pairs on a highway, evaluated on seen and on unseen drops.

The setting is that of "Multi-Agent Reinforcement Learning for V2X Resource Allocation:
Disentangling MARL Challenges Through Benchmarking" (V2X-MARL-Bench, arXiv:2603.06607). Its
vehicles come from SUMO and these are drawn at random, so the numbers do not compare with its own.

It runs a short trial by default. For the manual's figure:
python examples/highway.py --epochs 20 --seeds 3
"""

import argparse

import numpy as np

import cv2x_env
from cv2x_agents import compare

PAIRS = 4
UPLINKS = 4
LENGTH_M = 2000
LANES_M = np.array([-10, -6, -2, 2, 6, 10])  # three each way


def unseen(rng: np.random.Generator) -> cv2x_env.Drop:
    """A new drop. Each receiver is in its sender's lane, and the uplinks come last."""
    count = PAIRS + UPLINKS
    x_m = rng.uniform(-LENGTH_M / 2, LENGTH_M / 2, count)
    senders_m = np.column_stack([x_m, rng.choice(LANES_M, count)])
    receivers_m = senders_m[:PAIRS].copy()
    receivers_m[:, 0] += np.sign(receivers_m[:, 1]) * rng.uniform(20, 150, PAIRS)
    return cv2x_env.Drop(
        positions_m=np.vstack([senders_m[:PAIRS], receivers_m, senders_m[PAIRS:]]),
        links=[(pair, PAIRS + pair) for pair in range(PAIRS)],
        uplinks=2 * PAIRS + np.arange(UPLINKS),
    )


HIGHWAY = cv2x_env.Manhattan(
    drops=[unseen(np.random.default_rng(number)) for number in range(10)],  # the seen drops
    base_station_position=(0, -35),
    buildings=False,
    power_levels_dbm=(23, 10, 5, -100),
    payload_bytes=6360,
    deadline_ms=50,
    max_cycles=50,
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epochs", type=int, default=2)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    drops = {"None": "seen drops", "unseen": "unseen drops"}
    methods = {"IPPO": "ippo", "Random": "random"}
    table = compare(
        methods,
        HIGHWAY,
        # Without evaluation_drops, a policy is evaluated on the ten drops of its training.
        over={"payload_bytes": [3180, 6360, 12720], "evaluation_drops": [None, unseen]},
        seeds=arguments.seeds,
        epochs=arguments.epochs,
        episodes=200,
        rows={
            f"{method} at evaluation_drops {value}": f"{method}, {label}"
            for method in methods
            for value, label in drops.items()
        },
        out="runs/highway",
    )
    table = table.fillna({"evaluation_drops": "seen"})
    print(table.pivot_table("score", ["evaluation_drops", "method"], "payload_bytes").round(3))
    print("The figure is runs/highway/score.png")
