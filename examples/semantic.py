"""Semantic communication: each link also chooses how many symbols it spends on a word.

The methods are ranked by energy efficiency, and the figures are in runs/semantic.
This is a short trial. For three seeds of 60 epochs: python examples/semantic.py 3 60
"""

import sys

import numpy as np
from gymnasium.spaces import Discrete

import cv2x_env
from cv2x_agents import Method, compare

BITS_PER_WORD = 20  # A word that is understood is worth this much of the payload.
CIRCUIT_MW = 20  # A link spends this beside the power that it sends.
SYMBOLS = np.array([2, 4, 8, 16])
SINR_DB = np.array([-10, 0, 10, 20, 30, 40])
# This table is MADE UP. Put your own encoder's measurements in its place.
SIMILARITY = np.array(
    [
        [0.00, 0.00, 0.02, 0.15, 0.60, 0.85],  # 2 symbols for a word
        [0.00, 0.02, 0.25, 0.80, 0.93, 0.95],
        [0.00, 0.30, 0.88, 0.96, 0.98, 0.98],
        [0.15, 0.85, 0.97, 0.99, 0.99, 0.99],  # 16 symbols for a word
    ]
)


class Semantic(cv2x_env.LinkModel):
    """Fewer symbols carry more words, but need a higher SINR for the words to be understood."""

    controls = Discrete(len(SYMBOLS))
    default_controls = 2

    def rates(self, step: cv2x_env.LinkStep) -> tuple[np.ndarray, np.ndarray]:
        sinr_db = 10 * np.log10(step.sinr.clip(min=1e-9))
        by_symbols = [np.interp(sinr_db, SINR_DB, row, left=0) for row in SIMILARITY]
        similarity = np.choose(step.controls, by_symbols)
        _, uplinks = super().rates(step)
        return BITS_PER_WORD * similarity / SYMBOLS[step.controls], uplinks


def spent_w(info: dict) -> np.ndarray:
    return (info["power_mw"] + CIRCUIT_MW) / 1000


class PaidForEfficiency(cv2x_env.BatchWrapper):
    def reward(self, rewards: np.ndarray, info: dict) -> np.ndarray:
        return info["rate_mbps"] / spent_w(info) / 100


def quietest_rb(scenario: cv2x_env.Manhattan) -> cv2x_env.Policy:
    """A trivial rule: send on the quietest RB at 5 dBm, with the default 8 symbols."""
    decode = cv2x_env.decode_observation
    return lambda seen, masks: 2 * 4 + decode(scenario, seen).interference_dbm.argmin(axis=-1)


if __name__ == "__main__":
    seeds, epochs = map(int, sys.argv[1:] or (1, 10))
    # No link finishes so large a payload, so all of them always have something to send.
    scenario = cv2x_env.Manhattan(link_model=Semantic(), payload_bytes=200_000)
    efficiency = cv2x_env.per_step(lambda info: info["rate_mbps"], per=spent_w)
    name = "energy efficiency (Mbit/J)"
    task = cv2x_env.Task("semantic", 1, scenario, name, episodes=100, metrics={name: efficiency})
    wrappers = [cv2x_env.WithControls, PaidForEfficiency]
    methods = {
        "IPPO": Method("ippo", wrappers=wrappers, reward="team", train_on=scenario),
        "Quietest RB": quietest_rb,
        "Random": "random",
        "Random symbols too": Method("uniform", wrappers=[cv2x_env.WithControls]),
    }
    over = {"ivue_power_dbm": [13, 18, 23, 28]}
    table = compare(methods, task, over=over, seeds=seeds, epochs=epochs, out="runs/semantic")
    print(table.pivot_table(name, "method", "ivue_power_dbm").round(1))
