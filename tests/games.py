"""Small games with known answers, for the learners."""

from dataclasses import dataclass

import numpy as np

import cv2x_env


@dataclass(frozen=True, kw_only=True)
class Game(cv2x_env.WorldSettings):
    """Two agents with two actions play rounds of two steps. Each sees its index and the stage.

    "two-step": agent 0 picks a safe 7, or the matrix [[0, 1], [1, 8]], which no sum can represent.
    "recall": each is shown a bit of its own, and earns 1 for repeating it a step later.
    "secret": each is shown a bit of its own, and earns the other's.
    """

    rules: str = "two-step"
    max_cycles: int = cv2x_env.setting(10, 1, 100)
    num_agents, observation_size, num_actions = 2, 4, 2


class GameSimulator(cv2x_env.Simulator):
    def drop(self):
        self.earned, self.bits = np.zeros(self.num_worlds), self.new_bits()

    def new_bits(self):
        return np.random.default_rng([*self.keys, self.clock]).integers(
            2, size=(self.num_worlds, 2)
        )

    def play(self, actions, frame):
        rules, ends_round = self.scenario.rules, self.clock % 2 == 0
        if rules == "secret":
            frame.rewards[...] = self.bits[:, ::-1]
        elif ends_round and rules == "recall":
            frame.rewards[...] = actions == self.bits
        elif ends_round:
            matrix = np.array([[0, 1], [1, 8]])[tuple(actions.T)]
            frame.rewards[...] = np.where(self.bits[:, 0], matrix, 7)[:, None] / 2
        self.earned += frame.rewards.sum(axis=1)
        if ends_round or rules == "secret":
            self.bits = self.new_bits()
        elif rules == "two-step":
            self.bits = actions[:, [0, 0]]

    def observe(self, frame):
        stage, rules = self.clock % 2, self.scenario.rules
        is_shown = {"two-step": stage, "recall": 1 - stage, "secret": 1}[rules]
        frame.observations[...] = [[1, 0, stage, 0], [0, 1, stage, 0]]
        frame.observations[..., 3] = self.bits * is_shown

    def metrics(self):
        return {"round": self.earned / max(self.steps / 2, 1)}


Game.definition = cv2x_env.World("Game-v0", Game, GameSimulator, {"round": "earned in a round"})
