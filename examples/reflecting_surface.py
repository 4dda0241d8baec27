"""A reflecting surface helps four uplinks in a side street, whose direct paths are blocked.

Each V2V link also sets the phases of one panel. The figures are in runs/surface.
This is a short trial. For three seeds of 80 epochs: python examples/reflecting_surface.py 3 80
"""

import sys

import numpy as np
from gymnasium.spaces import Box

import cv2x_env
from cv2x_agents import Method, compare

SURFACE_M = np.array([0.0, 20.0])  # Its panels hang on a wall that runs along x.
BLOCKAGE = 10 ** (-30 / 10)  # on every direct path to the base station
ELEMENT_GAIN = 10 ** (-45 / 10)  # through one element, at 1 m from the sender and the receiver


def streets(rng: np.random.Generator) -> cv2x_env.Drop:
    """Four pairs stand on the main street, and the uplinks' vehicles in the side street."""
    senders_m = np.column_stack([rng.uniform(-150, 0, 4), np.zeros(4)])
    receivers_m = senders_m + rng.uniform((20, -3), (60, 3), (4, 2))
    uplinks_m = rng.uniform((40, -90), (46, -50), (4, 2))
    positions_m = np.vstack([senders_m, receivers_m, uplinks_m])
    return cv2x_env.Drop(positions_m, [(k, 4 + k) for k in range(4)], uplinks=[8, 9, 10, 11])


class Surface(cv2x_env.LinkModel):
    """A panel is a row of elements, half a wavelength apart. The panels' powers add up."""

    controls = Box(-np.pi, np.pi, (1,))  # how far the phase turns from one element to the next

    def __init__(self, elements: int) -> None:
        self.elements = elements
        self.__name__ = f"{elements} elements"  # Tables and figures show this.

    def gains(self, step: cv2x_env.LinkStep) -> np.ndarray:
        to_senders_m = step.positions_m - SURFACE_M  # (envs, senders, 2)
        to_base_m = step.base_station_m - SURFACE_M
        senders_m = np.linalg.norm(to_senders_m, axis=-1)
        base_m = np.linalg.norm(to_base_m)
        path_turn = np.pi * (to_senders_m[..., 0] / senders_m + to_base_m[0] / base_m)
        turn = path_turn[:, :, None] + step.controls[:, None, :, 0]  # (envs, senders, panels)
        waves = np.exp(1j * turn[..., None] * np.arange(self.elements)).sum(axis=-1)
        reflected = ELEMENT_GAIN * (abs(waves) ** 2).sum(axis=-1) / (senders_m * base_m) ** 2
        step.gains[:, -1] = BLOCKAGE * step.gains[:, -1] + reflected[..., None]
        return step.gains


def aimed(env: cv2x_env.BatchEnv) -> cv2x_env.Policy:
    """A trivial rule: an RB for each link, at 23 dBm, and panels aimed at the side street."""
    actions = env.action_space.encode(np.arange(4), -0.51)
    return lambda observations, masks: np.broadcast_to(actions, (len(masks), 4, 2))


if __name__ == "__main__":
    seeds, epochs = map(int, sys.argv[1:] or (1, 10))
    place = {"drops": streets, "base_station_position": (0, -35), "buildings": False}
    scenario = cv2x_env.Manhattan(**place, link_model=Surface(8), payload_bytes=10_000)
    wrappers = [cv2x_env.WithControls]
    methods = {
        "IPPO": Method("ippo", wrappers=wrappers, train_on=scenario),
        "Aimed": Method(aimed, wrappers=wrappers),
        "Random": "random",
        "Random phases too": Method("uniform", wrappers=wrappers),
    }
    over = {"link_model": [Surface(elements) for elements in (2, 4, 8)]}
    table = compare(
        methods, scenario, over=over, seeds=seeds, episodes=50, epochs=epochs, out="runs/surface"
    )
    print(table.groupby(["link_model", "method"])[["score", "sum_capacity_mbps"]].mean())
