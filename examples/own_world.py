"""A whole environment of your own: slotted ALOHA with queues. The package supplies the APIs.

On the command line: cv2x benchmark uniform --import examples/own_world.py --tasks aloha-8
"""

from dataclasses import dataclass

import numpy as np

import cv2x_env


@dataclass(frozen=True, kw_only=True)
class Aloha(cv2x_env.WorldSettings):
    """Action 0 is silence, and action c sends on channel c. A packet needs a channel to itself."""

    num_vehicles: int = cv2x_env.setting(8, 1, 1000)
    num_channels: int = cv2x_env.setting(3, 1, 100)
    arrival_probability: float = cv2x_env.setting(0.3, 0, 1)

    @property
    def num_agents(self) -> int:
        return self.num_vehicles

    @property
    def observation_size(self) -> int:
        return self.num_channels + 1  # each channel's last load, and how short its queue is

    @property
    def num_actions(self) -> int:
        return self.num_channels + 1

    def space_layout(self) -> cv2x_env.SpaceLayout:
        """This method is optional. It adds the interfaces "per-resource" and "shortlist"."""
        channels = np.arange(self.num_channels)
        return cv2x_env.SpaceLayout(
            resource_features=[cv2x_env.Feature(channels, centre=0.2, spread=0.2, crowding=1)],
            own_features=[cv2x_env.Feature(self.num_channels, centre=0.5, spread=0.3)],
            actions=channels[:, None] + 1,
        )


class AlohaSimulator(cv2x_env.Simulator):
    """Steps a batch. The first axis of each array runs over the copies of the environment."""

    def drop(self) -> None:
        self.queue = np.ones((self.num_worlds, self.scenario.num_vehicles), int)
        self.senders = np.zeros((self.num_worlds, self.scenario.num_actions), int)

    def begin_episode(self) -> None:
        self.delivered = np.zeros(self.num_worlds)

    def play(self, actions: np.ndarray, frame: cv2x_env.Frame) -> None:
        scenario = self.scenario
        channel = actions * (self.queue > 0)
        self.senders = (channel[..., None] == np.arange(scenario.num_actions)).sum(axis=1)
        alone = (channel > 0) & (np.take_along_axis(self.senders, channel, axis=1) == 1)
        # Each copy has its own generator, so that its draws do not depend on the batch.
        draws = np.array([rng.random(scenario.num_vehicles) for rng in self.generators()])
        self.queue += (draws < scenario.arrival_probability).astype(int) - alone
        self.delivered += alone.sum(axis=1)
        frame.rewards[...] = alone

    def observe(self, frame: cv2x_env.Frame) -> None:
        frame.observations[..., :-1] = self.senders[:, None, 1:] / self.scenario.num_vehicles
        frame.observations[..., -1] = 1 / (1 + self.queue)

    def metrics(self) -> dict[str, np.ndarray]:
        slots = max(self.steps, 1) * self.scenario.num_channels
        return {"throughput": self.delivered / slots, "backlog": self.queue.mean(axis=1)}


cv2x_env.register(
    cv2x_env.World(
        "Aloha-v0",
        Aloha,
        AlohaSimulator,
        metrics={"throughput": "packets per channel and slot", "backlog": "packets waiting"},
        tasks=[cv2x_env.Task("aloha-8", 1, Aloha(), metric="throughput", episodes=50)],
        agent_name="vehicle",
    )
)

if __name__ == "__main__":
    rng = np.random.default_rng(0)

    def eager(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return rng.integers(1, 4, masks.shape[:2])

    def polite(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        return eager(observations, masks) * (rng.random(masks.shape[:2]) < 3 / 8)

    runs = [cv2x_env.evaluate(p, "aloha-8", seed=s) for p in (eager, polite) for s in range(3)]
    cv2x_env.write_report(runs, "runs/aloha")
    print({run.policy: round(run.metrics["throughput"]["mean"], 3) for run in runs})
    print(cv2x_env.parallel_env(Aloha(num_vehicles=2)).possible_agents)
