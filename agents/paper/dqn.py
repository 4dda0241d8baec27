"""The paper's Algorithm 1: each agent is an independent DQN learner."""

import copy
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np

from cv2x_env import Policy, Scenario, WorldSettings
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.frames import Info
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.envs.front import ScenarioLike
from cv2x_env.interfaces.simulator import INTERFACES, RAW

from ..baselines.arrays import Array, random_legal_actions
from ..runs.learner import CurveRow, Learner, Tensors, fitting_layout, mean_metrics, required_layout
from .actions import is_direct
from .deep_q import DeepQ
from .dqn_settings import DQNSettings as DQNSettings
from .dqn_settings import QLearningSettings as QLearningSettings
from .greedy import INTERFACE_KEY, LAYOUT_KEY, GreedyPolicy, NetworkInput, greedy_actions
from .memory import OpenDecisions, ReplayMemory
from .resource_q import ResourceQ
from .stacked_q import StackedNetworks, StackedQ
from .training_world import TrainingWorld, team_return

with needs_extra("agents"):
    import torch

_MAX_BYTES = 8 << 30
_ANONYMOUS_STEPS = 100_000  # in every world, as it updates on a few transitions of one copy


class DQN(Learner[QLearningSettings]):
    """The paper's independent DQN: each agent has its own network, memory and optimiser.

    Args:
        scenario: A task or settings, or a `BatchEnv` in any interface and wrappers.
        settings: A `DQNSettings`.
        seed: Numbers the run.

    Raises:
        ValueError: If the actions are continuous, or the learners would need over 8 GiB.
    """

    name = "dqn"
    settings_type: type[QLearningSettings] = DQNSettings
    default_world = "persistent"
    takes_continuous = False
    policy_type: ClassVar[Callable[..., Policy]] = GreedyPolicy

    def __init__(
        self, scenario: ScenarioLike, settings: QLearningSettings | None = None, seed: int = 0
    ) -> None:
        if not isinstance(scenario, list | tuple):
            scenario = self.default_env(scenario)
        super().__init__(scenario, settings, seed)
        self.world = TrainingWorld(scenario, self.world_seed, self.settings.activation_epoch)
        self.env, scenario, settings = self.world.batch, self.scenario, self.settings
        size, actions = self.env.observation_space.shape[0], self.count_actions(self.env)
        self._input = NetworkInput(scenario, settings, size, self.env.interface == RAW)
        self._layout = self._resource_layout()
        agents, inputs = self.env.num_agents, self._input.size
        sizes = (inputs, settings.hidden_units, *settings.deeper_units, actions)
        network_bytes = 20 * sum(np.multiply(sizes[1:], sizes[:-1]).tolist())
        if agents * (network_bytes + settings.memory_size * (8 * inputs + actions)) > _MAX_BYTES:
            raise ValueError(
                f"the learners would need more than {_MAX_BYTES >> 30} GiB; "
                "lower memory_size, hidden_units or the number of agents"
            )
        self.networks: StackedNetworks
        learning = (settings.learning_rate, settings.discount, seed)
        if self._layout:
            self.networks = ResourceQ(agents, self._layout, settings.hidden_units, *learning)
        elif settings.needs_autograd:
            self.networks = DeepQ(agents, sizes, settings, seed)
        else:
            self.networks = StackedQ(agents, sizes, *learning)
        self.memory = ReplayMemory(agents, settings.memory_size, inputs, actions)
        self._decisions = OpenDecisions(self.memory, settings.discount)
        self._age_steps = np.zeros(agents, np.int64)
        self._joined = ~np.isin(np.arange(agents), scenario.late_agents)
        self._inherited = np.zeros(agents, bool)  # was handed a trained network
        self._frozen = np.zeros(agents, bool)
        self._mean_reward = np.zeros(agents)
        self._phase_reward = np.zeros((scenario.cycle_steps, agents))
        self._usable_actions = self.usable_actions(scenario, actions, self.env.interface)
        scale = settings.reward_scale
        self._reward_scale = scenario.reward_scale if scale is None else scale
        self.satisfied_by_agent = np.zeros(agents)  # in the last epoch, where the world tells

    @classmethod
    def _budget_epochs(
        cls, scenario: WorldSettings, settings: QLearningSettings, anonymous: bool
    ) -> int | None:
        if not anonymous:  # the paper's own count stands, of epochs of 10 steps
            return super()._budget_epochs(scenario, settings, anonymous)
        return max(_ANONYMOUS_STEPS // scenario.max_cycles, 1)

    @classmethod
    def as_in_format_1(
        cls, settings: QLearningSettings, scenario: WorldSettings
    ) -> QLearningSettings:
        scale = 3 / scenario.num_agents if scenario.to_dict()["reward"] == "paper" else None
        scale = scale if settings.reward_scale is None else settings.reward_scale
        return settings.replace(remember="subframes", centre_by_phase=False, reward_scale=scale)

    def timed_by_epochs(self) -> str | None:
        return "the progress in its fingerprint" if self.settings.fingerprint else None

    def _resource_layout(self) -> ResourceLayout | None:
        settings, env = self.settings, self.env
        is_plain = not (settings.needs_autograd or settings.fingerprint)
        if settings.network is None:
            fits = is_plain and env.interface == "per-resource" and fitting_layout(env)
            return fits or None
        if settings.network == "per-resource" and not is_plain:
            raise ValueError(
                'network="per-resource" takes no deeper_units, double, optimizer, output_relu or '
                "fingerprint"
            )
        return required_layout(env) if settings.network == "per-resource" else None

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        settings, length = self.settings, self.scenario.max_cycles
        observations, info = self.world.begin_epoch()
        if self.epoch == settings.activation_epoch:
            self._frozen = self._joined & settings.freeze_on_activation
            for agent in np.flatnonzero(~self._joined):
                self._inherited[agent] = self._welcome(int(agent))
                self._joined[agent] = True
        if settings.fingerprint:
            progress = self.epoch / max(settings.epochs - 1, 1)
            self._input.fingerprint = (progress, float(self.exploration().max()))
        returns, self.satisfied_by_agent = np.zeros((2, self.env.num_agents))
        everyone = ~self._frozen
        self._most_exploration = max(self.exploration().max(), settings.final_exploration)
        for step in range(self.epoch * length, (self.epoch + 1) * length):
            learners = everyone
            if "active" in info and not info["active"].all():
                learners = everyone & (info["active"][0] > 0)
            seen = self._input(observations)
            actions, allowed, decides = self._choose(seen, info, rng)
            if learners is not everyone:  # one that has left has no next decision
                self._decisions.close(~learners, seen[0], allowed[0], has_future=learners)
            self._decisions.decide(
                learners & self._counts(decides), seen[0], allowed[0], actions[0]
            )
            observations, rewards, info = self.world.step(actions)
            self._decisions.earn(self._shaped(rewards[0], step))
            self._note_rewards(rewards[0], learners)
            self._age_steps += learners
            self._improve(step + 1, learners, rng)
            returns += rewards[0]
            self.satisfied_by_agent += info["satisfied"][0] if "satisfied" in info else 0
        if self.scenario.world == "fresh":  # this world ends, and is cut short, not finished
            masks = info["action_mask"]
            last = (self._input(observations[0]), self._allowed(masks)[0])
            self._decisions.close(learners, *last, self._counts(has_choice(masks[0])))
        row = {"steps": (self.epoch + 1) * length, "return": team_return(self.scenario, returns)}
        return row | mean_metrics(self.env)

    def _counts(self, decides: Array) -> Array:
        """Which agents' steps are stored as decisions."""
        return decides | (self.settings.remember == "subframes")

    def _shaped(self, rewards: Array, step: int) -> Array:
        """Scale rewards and take off what no action changes, which leaves the best one as it is.

        The mean drifts with the traffic, and falls over a message's period, by more than actions
        differ. A Q-value follows that only while its action is chosen, so stale ones look best.
        """
        if window := self.settings.reward_centring_steps:
            self._mean_reward += (rewards - self._mean_reward) / min(step + 1, window)
            rewards = rewards - self._mean_reward
            if self.settings.centre_by_phase:
                cycle = len(self._phase_reward)
                usual = self._phase_reward[(self.env.simulator.clock - 1) % cycle]
                usual += (rewards - usual) / min(step // cycle + 1, window)
                rewards -= usual
        return self._reward_scale * rewards

    def _choose(
        self, seen: Array, info: Info, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Epsilon-greedy actions, what was allowed, and which agents had a decision to make."""
        masks = info["action_mask"]
        allowed = self._allowed(masks)
        layers, output_relu = self.networks.layers, self.settings.output_relu
        actions = greedy_actions(layers, seen, allowed, output_relu, self._layout)
        draws = rng.random(actions.shape)
        # Late in training few draws are low enough to need a closer look.
        if draws.min() < self._most_exploration:
            explores = draws < self.exploration()
            actions[explores] = random_legal_actions(allowed[explores], rng)
        return actions, allowed, has_choice(masks[0])

    def _improve(self, steps_done: int, learners: Array, rng: np.random.Generator) -> None:
        settings = self.settings
        if steps_done % settings.update_period == 0:
            ready = learners & (self._age_steps >= settings.warmup_steps) & (self.memory.stored > 0)
            if ready.any():
                self._update(ready, rng)
        if steps_done % settings.target_update_period == 0:
            self.networks.target.copy_(self.networks.online)

    def _update(self, ready: Array, rng: np.random.Generator) -> None:
        self.networks.update(self.memory.sample(self.settings.batch_size, rng), ready)

    def _note_rewards(self, rewards: Array, learners: Array) -> None:
        """For a subclass."""

    def exploration(self) -> Array:
        """Each agent's epsilon: 1 in its warm-up, then falling linearly with its steps."""
        settings = self.settings
        age = np.where(self._inherited, np.inf, self._age_steps - settings.warmup_steps)
        ends = (settings.initial_exploration, settings.final_exploration)
        return np.interp(age, (0, settings.exploration_steps), ends, left=1) * ~self._frozen

    def _welcome(self, agent: int) -> bool:
        """Set a late joiner up, and say whether it was handed a trained network."""
        transfers = self.settings.to_dict()["newcomer"] == "transfer"
        if not transfers or not self._joined.any():
            return False
        positions_m = self.env.snapshot().transmitter_positions_m[0]
        distance_m = np.nan_to_num(np.hypot(*(positions_m - positions_m[agent]).T), nan=1e30)
        nearest = int(np.where(self._joined, distance_m, np.inf).argmin())
        self.networks.online[agent] = self.networks.target[agent] = self.networks.online[nearest]
        return True

    @classmethod
    def usable_actions(
        cls, scenario: WorldSettings, count: int | None = None, interface: str = RAW
    ) -> Array:
        """Which actions this learner considers at all."""
        return np.ones(count or scenario.num_actions, bool)

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & self._usable_actions

    def weights(self) -> Tensors:
        layers = {name: torch.tensor(layer) for name, layer in self.networks.layers.items()}
        if self.env.interface != RAW:
            layers[INTERFACE_KEY] = torch.tensor(INTERFACES.index(self.env.interface))
        return layers | ({LAYOUT_KEY: torch.tensor(self._layout)} if self._layout else {})

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: QLearningSettings
    ) -> Policy:
        return cls.policy_type(cls, weights, scenario, settings)

    def _arrays(self) -> dict[str, Array]:
        """The NumPy part of the training state, to be read or filled in place."""
        counts = {"stored": self.memory.stored, "age_steps": self._age_steps}
        means = {"mean_reward": self._mean_reward, "phase_reward": self._phase_reward}
        flags = {"joined": self._joined, "inherited": self._inherited, "frozen": self._frozen}
        return self.memory.buffers._asdict() | self._decisions.arrays() | counts | means | flags

    def training_state(self) -> Tensors:
        arrays = {**self._arrays(), "recent_actions": self.world.recent_actions()}
        return self.networks.state() | {name: torch.tensor(x) for name, x in arrays.items()}

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        self._take_over(state, curve)
        self.world.skip(len(curve), state["recent_actions"].numpy())

    def fork(self, **changes: object) -> Self:
        """A learner that goes on from here in a copy of the world, with some settings changed."""
        settings = self.settings.replace(**copy.deepcopy(self.settings.parts()) | changes)
        twin = type(self)(self.env, settings, self.seed)
        replaced = changes.keys() & settings.parts()  # these start from their own state
        state = {name: x for name, x in self.training_state().items() if name not in replaced}
        twin._take_over(state, self.curve.copy())
        twin.world = self.world.branch()
        twin.env, twin.world.activation_epoch = twin.world.batch, twin.settings.activation_epoch
        return twin

    def _take_over(self, state: Tensors, curve: list[CurveRow]) -> None:
        self.networks.restore(state)
        arrays = self._arrays()
        if "age_steps" not in state:  # format 1 stored every step as it ended
            arrays.pop("discount")[...] = self.settings.discount
            arrays.pop("age_steps")[...] = state["stored"].numpy()
            for name in ("phase_reward", *self._decisions.arrays()):
                del arrays[name]
        for name, array in arrays.items():
            array[...] = state[name].numpy()
        self.curve = curve


def has_choice(masks: Array) -> Array:
    """Whether each mask (..., actions) allows more than one action."""
    return masks.sum(axis=-1) > 1


class DQNWithoutModeSelection(DQN):
    """The paper's comparison: independent DQN in V2V mode only."""

    name = "dqn-no-mode"

    @classmethod
    def usable_actions(
        cls, scenario: WorldSettings, count: int | None = None, interface: str = RAW
    ) -> Array:
        assert isinstance(scenario, Scenario)
        return is_direct(scenario, interface)
