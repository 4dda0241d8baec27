"""Your own path loss, traffic and arrivals, in plain NumPy.

On the command line:
cv2x evaluate listen --task light --part path_loss=examples/own_parts.py:two_slopes
"""

import numpy as np

import cv2x_env


def two_slopes(links: cv2x_env.Links) -> np.ndarray:
    """Give each link's loss in dB. A law may also read `links.to_base_station`."""
    return 40 + np.where(links.los, 20, 32) * np.log10(links.distance_m)


class Roundabout:
    """A vehicle's row is its x and y in metres from the base station, and then your own values."""

    radius_m = 120.0
    speed_m_s = 12.0

    def drop(self, rng: np.random.Generator) -> np.ndarray:
        return self._rows(rng.uniform(0, 2 * np.pi, 60))

    def move(self, vehicles: np.ndarray, seconds: float, rng: np.random.Generator) -> np.ndarray:
        return self._rows(vehicles[:, 2] + self.speed_m_s * seconds / self.radius_m)

    def _rows(self, angle: np.ndarray) -> np.ndarray:
        return np.stack([self.radius_m * np.cos(angle), self.radius_m * np.sin(angle), angle], 1)


def in_bursts(rng: np.random.Generator, pairs: np.ndarray) -> np.ndarray:
    """Give each of `pairs` the whole milliseconds from one of its messages to the next."""
    return np.where(rng.random(len(pairs)) < 0.8, 10, 60)


if __name__ == "__main__":
    from cv2x_agents.loading import load_policy

    base = cv2x_env.Scenario(max_cycles=200)
    for part in ({}, {"path_loss": two_slopes}, {"traffic": Roundabout()}, {"arrivals": in_bursts}):
        scenario = base.replace(**part)
        result = cv2x_env.evaluate(load_policy("random-selection", scenario), scenario, 20)
        print(f"{next(iter(part), 'built in'):10} {result.metrics['satisfied_rate']['mean']:.3f}")
