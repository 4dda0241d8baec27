"""The paper's Algorithm 1: each pair is an independent DQN learner."""

import functools
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np

from cv2x_env import V2V_MODE, Policy, Scenario, decode_action
from cv2x_env.extras import needs_extra
from cv2x_env.settings import Settings, setting

from .arrays import Array, random_legal_actions
from .learner import CurveRow, Learner, Tensors, mean_metrics
from .stacked_q import LAYERS, Layers, ReplayMemory, StackedQ, Transitions, q_values
from .training_world import TrainingWorld

with needs_extra("agents"):
    import torch

_MAX_BYTES = 8 << 30


@dataclass(frozen=True, kw_only=True)
class QLearningSettings(Settings):
    """The paper's Table II. An epoch is one episode, and periods are in subframes."""

    epochs: int = setting(1000, 1, 10**8)
    hidden_units: int = setting(256, 1, 65_536)
    learning_rate: float = setting(0.001, 0, 1)
    discount: float = setting(0.7, 0, 1)
    initial_exploration: float = setting(1.0, 0, 1)
    final_exploration: float = setting(0.01, 0, 1)
    exploration_steps: int = setting(1000, 1, 10**12)
    memory_size: int = setting(3000, 1, 10**8)
    batch_size: int = setting(8, 1, 4096)
    update_period: int = setting(2, 1, 10**9)
    target_update_period: int = setting(30, 1, 10**9)
    # The paper leaves these open.
    warmup_steps: int = setting(200, 1, 10**9)
    reward_scale: float | None = setting(None, 0, 1e6)  # None: 3 / K for the paper's reward
    reward_centring_steps: int = setting(100, 0, 10**9)  # 0: rewards are not centred
    activation_epoch: int | None = setting(None, 1, 10**8)  # when the inactive pairs join
    freeze_on_activation: bool = False  # the others then stop learning and exploring


@dataclass(frozen=True, kw_only=True)
class DQNSettings(QLearningSettings):
    """A pair that joins late starts from scratch, or from a copy of the nearest pair's network."""

    newcomer: Literal["scratch", "transfer"] = "scratch"


def network_input(observations: Array) -> Array:
    """Centre and stretch observations: on their wide dB scales they barely vary."""
    centre, stretch = _input_scale(observations.shape[-1] // 3 - 1)
    return (np.asarray(observations, np.float32) - centre) * stretch


@functools.cache
def _input_scale(rbs: int) -> Array:
    centre, stretch = (0.25, 0.45, 0, 0.5, 0.55, 0.5, 0.5), (2.5, 2.5, 2.5, 5, 5, 1.25, 1.25)
    return np.repeat(np.array([centre, stretch], np.float32), (rbs, rbs, rbs, 1, 1, 1, 1), axis=1)


def greedy_actions(layers: Layers, observations: Array, allowed: Array) -> Array:
    """Each pair's allowed action of highest value, for arrays (worlds, pairs, ...)."""
    values = q_values(layers, network_input(observations).swapaxes(0, 1)).swapaxes(0, 1)
    return np.where(allowed, values, -np.inf).argmax(axis=-1)


def layers_of(weights: Tensors) -> Layers:
    """Stored weights as `greedy_actions` takes them."""
    return {name: weights[name].numpy() for name in LAYERS}


class GreedyPolicy:
    """Frozen networks, one for each pair."""

    def __init__(self, name: str, layers: Layers, usable_actions: Array) -> None:
        self.name, self._layers, self._usable_actions = name, layers, usable_actions

    def __call__(self, observations: Array, masks: Array) -> Array:
        return greedy_actions(self._layers, observations, (masks != 0) & self._usable_actions)


class DQN(Learner):
    """The paper's independent DQN: each pair has its own network, memory and optimiser."""

    name = "dqn"
    settings_type: ClassVar[type[Settings]] = DQNSettings
    default_world = "persistent"

    def __init__(self, scenario: Scenario, settings: Any = None, seed: int = 0) -> None:
        super().__init__(scenario, settings, seed)
        settings, pairs = self.settings, scenario.num_pairs
        inputs, actions = scenario.observation_size, scenario.num_actions
        network_bytes = 20 * settings.hidden_units * (inputs + actions)
        if pairs * (network_bytes + settings.memory_size * (8 * inputs + actions)) > _MAX_BYTES:
            raise ValueError(
                f"the learners would need more than {_MAX_BYTES >> 30} GiB; "
                "lower memory_size, hidden_units or num_pairs"
            )
        sizes = (inputs, settings.hidden_units, actions)
        self.networks = StackedQ(pairs, sizes, settings.learning_rate, settings.discount, seed)
        self.memory = ReplayMemory(pairs, settings.memory_size, inputs, actions)
        self.world = TrainingWorld(scenario, self.world_seed, settings.activation_epoch)
        self._joined = ~np.isin(np.arange(pairs), scenario.inactive_pairs)
        self._inherited = np.zeros(pairs, bool)  # was handed a trained network
        self._frozen = np.zeros(pairs, bool)
        self._mean_reward = np.zeros(pairs)
        self._usable_actions = self.usable_actions(scenario)
        self._reward_scale = settings.reward_scale
        if self._reward_scale is None:
            self._reward_scale = {"paper": 3 / pairs, "local": 1.0, "score": 100.0}[scenario.reward]

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        settings, length = self.settings, self.scenario.max_cycles
        observations, info = self.world.begin_epoch()
        if self.epoch == settings.activation_epoch:
            self._frozen = self._joined & settings.freeze_on_activation
            for pair in np.flatnonzero(~self._joined):
                self._inherited[pair] = self._welcome(int(pair))
                self._joined[pair] = True
        team_return = 0.0
        for step in range(self.epoch * length, (self.epoch + 1) * length):
            learners = (info["active"][0] > 0) & ~self._frozen
            actions = self._choose(step, observations, info["action_mask"], rng)
            after, rewards, info = self.world.step(actions)
            # The world goes on after an epoch's last step, so that step bootstraps like any other.
            scaled, allowed = self._shaped(rewards[0], step), self._allowed(info["action_mask"])
            seen, seen_after = network_input(observations[0]), network_input(after[0])
            transition = Transitions(seen, actions[0], scaled, seen_after, allowed[0])
            self.memory.add(transition, np.flatnonzero(learners))
            self._improve(step + 1, learners, rng)
            observations = after
            team_return += float(
                rewards.sum() if self.scenario.reward == "local" else rewards[0, 0]
            )
        metrics = mean_metrics(self.world.batch.metrics())
        return {"steps": (self.epoch + 1) * length, "return": team_return, **metrics}

    def _shaped(self, rewards: Array, step: int) -> Array:
        """Scale rewards and take their running mean off, which leaves the best action as it is.

        The mean drifts with the traffic by more than actions differ, and a Q-value follows it
        only while its action is chosen: without centring, stale actions keep looking best.
        """
        if self.settings.reward_centring_steps:
            steps = min(step + 1, self.settings.reward_centring_steps)
            self._mean_reward += (rewards - self._mean_reward) / steps
        return self._reward_scale * (rewards - self._mean_reward)

    def _choose(
        self, step: int, observations: Array, masks: Array, rng: np.random.Generator
    ) -> Array:
        """Epsilon-greedy among the allowed actions."""
        allowed = self._allowed(masks)
        actions = greedy_actions(self.networks.layers, observations, allowed)
        explores = rng.random(actions.shape) < self.exploration()
        if explores.any():
            actions[explores] = random_legal_actions(allowed[explores], rng)
        return actions

    def _improve(self, steps_done: int, learners: Array, rng: np.random.Generator) -> None:
        settings = self.settings
        if steps_done % settings.update_period == 0:
            ready = learners & (self.memory.stored >= settings.warmup_steps)
            if ready.any():
                self.networks.update(self.memory.sample(settings.batch_size, rng), ready)
        if steps_done % settings.target_update_period == 0:
            self.networks.target.copy_(self.networks.online)

    def exploration(self) -> Array:
        """Each pair's epsilon: 1 in its warm-up, then falling linearly."""
        settings = self.settings
        age = np.where(self._inherited, np.inf, self.memory.stored - settings.warmup_steps)
        ends = (settings.initial_exploration, settings.final_exploration)
        return np.interp(age, (0, settings.exploration_steps), ends, left=1) * ~self._frozen

    def _welcome(self, pair: int) -> bool:
        """Set a late joiner up, and say whether it was handed a trained network."""
        if self.settings.newcomer == "scratch" or not self._joined.any():
            return False
        positions_m = self.world.batch.snapshot().transmitter_positions_m[0]
        distance_m = np.nan_to_num(np.hypot(*(positions_m - positions_m[pair]).T), nan=1e30)
        nearest = int(np.where(self._joined, distance_m, np.inf).argmin())
        self.networks.online[pair] = self.networks.target[pair] = self.networks.online[nearest]
        return True

    @classmethod
    def usable_actions(cls, scenario: Scenario) -> Array:
        """Which actions this learner considers at all."""
        return np.ones(scenario.num_actions, bool)

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & self._usable_actions

    def weights(self) -> Tensors:
        return {name: torch.tensor(layer) for name, layer in self.networks.layers.items()}

    @classmethod
    def policy_from(cls, weights: Tensors, scenario: Scenario, settings: Any) -> Policy:
        return GreedyPolicy(cls.name, layers_of(weights), cls.usable_actions(scenario))

    def _arrays(self) -> dict[str, Array]:
        """The NumPy part of the training state, to be read or filled in place."""
        counts = {"stored": self.memory.stored, "mean_reward": self._mean_reward}
        flags = {"joined": self._joined, "inherited": self._inherited, "frozen": self._frozen}
        return {**self.memory.buffers._asdict(), **counts, **flags}

    def training_state(self) -> Tensors:
        arrays = {**self._arrays(), "recent_actions": self.world.recent_actions()}
        return self.networks.state() | {name: torch.from_numpy(x) for name, x in arrays.items()}

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        self.networks.restore(state)
        for name, array in self._arrays().items():
            array[...] = state[name].numpy()
        self.world.skip(len(curve), state["recent_actions"].numpy())
        self.curve = curve


class DQNWithoutModeSelection(DQN):
    """The paper's comparison: independent DQN in V2V mode only."""

    name = "dqn-no-mode"

    @classmethod
    def usable_actions(cls, scenario: Scenario) -> Array:
        return decode_action(scenario, np.arange(scenario.num_actions)).mode == V2V_MODE
