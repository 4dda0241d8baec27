"""What the reference learners share: settings, the optimiser, checkpoints and the policy."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.benchmark.identity import describe_scenario
from cv2x_env.core.arrays import Array
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.settings import Settings, setting
from cv2x_env.envs.api import scenario_of
from cv2x_env.envs.meaning import Meaning

from ..runs.learner import BYTES_PER_WEIGHT, CurveRow, Learner, Scenarios, listed
from ..runs.tensors import Tensors, seeded_torch, with_prefix, without_prefix
from .actions import Actions, ContinuousActions, DiscreteActions, actions_of
from .adam import Adam
from .history import History, differs_by_agent
from .networks import Network, NetworkForEach, history_tensors, resource_inputs, stored_history
from .policy import NetworkPolicy
from .rollout import Collector, Rollout

# The sidelinks need few copies, because one step there is a period of hundreds of vehicles.
ONE_ROAD = {"num_envs": 1, "rollout_steps": 8, "discount": 0.0}
# Twenty copies would need more than 2 GB.
FOUR_ROADS = {"num_envs": 4, "rollout_steps": 5, "discount": 0.5}


@dataclass(frozen=True, kw_only=True)
class RolloutSettings(Settings):
    """The settings of all reference learners. An epoch is one rollout and the updates after it."""

    epochs: int = setting(200, 1, 10**8)
    """The number of rollouts to train for. The commands set it from the task's budget of steps."""
    num_envs: int = setting(20, 1, 100_000)
    """The number of copies of the scenario that play side by side."""
    rollout_steps: int = setting(25, 1, 100_000)
    """The number of steps in one rollout. A rollout ends early at the end of an episode."""
    network: Literal["mlp", "per-resource"] | None = None
    """The kind of network. `"mlp"` is a plain network, and `"per-resource"` scores each resource
    with the same weights. Through the shortlist the default is `"mlp"`. Otherwise it is
    `"per-resource"` wherever the spaces allow that.
    """
    history_steps: int | None = setting(None, 1, 1000)
    """How many of the last steps the per-resource network sees in the raw interface. The default is
    one more than the period of the traffic, but at most 21.
    """
    hidden_units: int = setting(64, 1, 4096)
    """The number of units in each of the two hidden layers."""
    recurrent: bool = False
    """Whether a GRU, which gives the network a memory, stands between the two hidden layers."""
    learning_rate: float = setting(3e-3, 0, 1)
    """Adam's learning rate at the start. It falls linearly to 0 over the epochs."""
    max_gradient_norm: float = setting(0.5, 1e-6, 1e9)
    """A gradient with a larger norm is scaled down to this norm."""
    discount: float = setting(0.9, 0, 1)
    """The discount factor gamma, by which each later step counts less in the return."""
    trace_decay: float = setting(0.8, 0, 1)
    """The lambda of the returns and advantages. At 0 they rest on the next step's estimated value,
    and at 1 on all the rewards of the rollout.
    """
    reward_scale: float | None = setting(None, 0, 1e6)
    """The factor by which the rewards are multiplied. The default is the scenario's `reward_scale`.
    """


SettingsType = TypeVar("SettingsType", bound=RolloutSettings)


class RolloutLearner(Learner[SettingsType]):
    """The base of the reference learners: all agents share one network.

    A subclass defines `explore` and `update`.

    Args:
        scenario: A task or settings. The learner trains through the shortlist and with the
            difference reward, if the environment has those, but `vdn` and `qmix` take the team's
            reward. A `BatchEnv` is taken as it is. Given a list of scenarios of one environment, it
            trains one network, with an epoch on each in turn.
        settings: An object of `settings_type`. By default every setting has its default value.
        seed: The seed of the run.

    Attributes:
        network: The shared network.
        actions: The object that turns the network's scores into actions.
        modules: A `ModuleDict` of the network and all else that is trained.

    Raises:
        ValueError: If it does not take this kind of actions, or it would not fit in memory.

    Examples:
        >>> from cv2x_agents.reference import IPPO, PPOSettings
        >>> learner = IPPO("light", PPOSettings(epochs=2), seed=0)
        >>> learner.learn()
        >>> learner.policy().training_steps
        1000
    """

    default_interface = "shortlist"
    default_reward = "difference"
    fits_any_size = shares_weights = True  # The policy checks the sizes of its spaces itself.
    # If it is True, the policy draws from the softmax of its scores.
    samples: ClassVar[bool] = False
    reads_state: ClassVar[bool] = False
    has_one_network: ClassVar[bool] = True
    takes_several_scenarios = True
    takes_continuous = False

    def __init__(
        self, scenario: Scenarios, settings: SettingsType | None = None, seed: int = 0
    ) -> None:
        scenario, *more = listed(scenario)
        source = self.default_env(scenario)
        super().__init__(source, settings, seed)
        settings = self.settings
        if settings.epochs <= len(more):
            raise ValueError(f"with epochs={settings.epochs} it would not meet all its scenarios")
        state = "compact" if self.scenario.space_layout() else "full"
        self.env = env = BatchEnv(
            settings.num_envs, source, autoreset=False, num_threads=1, state=state
        )
        self.actions = actions_of(env.action_space)
        if not self.takes_continuous:
            self.count_actions(env)
        elif not self.takes_discrete and isinstance(self.actions, DiscreteActions):
            hint = ": set continuous_power=true" * ("continuous_power" in vars(self.scenario))
            raise ValueError(f"{self.name} needs continuous actions, and these are discrete{hint}")
        self._layout, self._history = resource_inputs(
            env, settings.network, env.interface != "shortlist", settings.history_steps
        )
        if self._history and isinstance(self.actions, DiscreteActions):
            self.actions = DiscreteActions(self._history.layout.num_actions)
        inputs = self._history.frame_size if self._history else env.observation_space.shape[0]
        self._sizes = (inputs, self.actions.num_choices)
        self.check_memory(self._needed_bytes())
        with seeded_torch(self.seed):
            separate = 0 if self.has_one_network else env.num_agents
            self.network = _network(
                inputs, self.actions, self._layout, self._history, settings, separate
            )
            self.modules = nn.ModuleDict({"network": self.network, **self.more_modules()})
        if self._history and self.samples and isinstance(self.actions, DiscreteActions):
            # Waiting starts as likely as all the raw actions that it stands for together.
            aliases = max(self.count_actions(env) - self.actions.num_choices + 1, 1)
            for name, weight in self.network.state_dict().items():
                if name.endswith("head.bias"):
                    weight += math.log(aliases)
        self.optimizer = Adam(self.modules.parameters())
        self._collector = Collector(
            env, self.network, self.actions, self.drop_seed, self.reads_state
        )
        self._further = [type(self)(one, settings, seed) for one in more]
        for learner in self._further:
            self._share_network(learner)

    def _share_network(self, other: Self) -> None:
        """Make another scenario's learner train this learner's network.

        Each scenario keeps its own critic, memory and optimiser, since their sizes may differ.
        """
        ours, theirs = (
            {"environment": x.scenario.definition.name, "interface": x.env.interface}
            | {"network": [weight.shape for weight in x.network.parameters()]}
            | (meaning := Meaning.of(x.scenario, x.env.interface)).facts
            | {"actions' meaning": meaning.choices}
            for x in (self, other)
        )
        for what in (name for name in ours if ours[name] != theirs.get(name)):
            hint = ': use the shortlist, or the interface and network "per-resource"' * (
                what in ("network", "(resources, options)") and bool(self.scenario.space_layout())
            )
            raise ValueError(
                f"one set of weights cannot serve {describe_scenario(self.scenario)} and "
                f"{describe_scenario(other.scenario)}, which differ in their {what}{hint}"
            )
        for weight, twin in zip(self.network.parameters(), other.network.parameters(), strict=True):
            twin.data = weight.data
        if self._history and other._history:  # The one policy scales all observations alike.
            scale = {name: getattr(self._history.tables, name) for name in ("centre", "spread")}
            other._history.tables = other._history.tables._replace(**scale)
            other._collector.begin_episode()

    def training_envs(self) -> list[BatchEnv]:
        return [self.env, *(learner.env for learner in self._further)]

    # An algorithm supplies the following methods.

    def more_modules(self) -> dict[str, nn.Module]:
        """Make what it trains beside the network, such as a critic.

        Returns:
            Modules by name. They join `self.modules`.
        """
        return {}

    @abstractmethod
    def explore(self, scores: Array, masks: Array, rng: np.random.Generator) -> Array:
        """Choose the actions to play in training.

        Args:
            scores: The network's logits or Q-values, (rows, actions). A row is one agent of one
                copy.
            masks: bool (rows, actions).
            rng: The generator for all random draws.

        Returns:
            Whole numbers (rows,). For continuous actions, see `Rollout.actions`.
        """

    @abstractmethod
    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        """Learn from one rollout.

        Args:
            rollout: What was played, with its rewards scaled.
            scores: The scores that the network gave while it played, (T, rows, actions).
            rng: The generator for all random draws.
        """

    # An algorithm may use the following methods.

    @property
    def progress(self) -> float:
        """The share of the epochs that is done."""
        return self.epoch / self.settings.epochs

    def returns(self, rewards: Tensor, values: Tensor) -> Tensor:
        """Give the TD(lambda) returns, by the settings `discount` and `trace_decay`.

        Args:
            rewards: (T, ...).
            values: (T + 1, ...). No gradient flows back to them.

        Returns:
            (T, ...).
        """
        discount = self.settings.discount
        decay = discount * self.settings.trace_decay
        estimates = values.detach().numpy()
        returns = rewards.numpy() + (discount - decay) * estimates[1:]
        later = estimates[-1]
        for step in reversed(range(len(returns))):
            later = returns[step] = returns[step] + decay * later
        return torch.from_numpy(returns)

    def descend(self, loss: Tensor, only: nn.Module | None = None) -> None:
        """Take one step of Adam.

        Args:
            loss: A tensor with one number.
            only: The module to change. By default all modules that the loss depends on are changed.

        Raises:
            ValueError: If the gradient is not finite.
        """
        settings = self.settings
        for parameter in self.optimizer.parameters:
            parameter.grad = None
        loss.backward(inputs=None if only is None else list(only.parameters()))
        # NumPy does here what clip_grad_norm_ does, in a fifth of the time.
        gradients = [x.grad.numpy() for x in self.optimizer.parameters if x.grad is not None]
        norm = math.sqrt(sum(np.vdot(x, x) for x in gradients))
        if not math.isfinite(norm):
            raise ValueError(f"{self.name}'s gradient is not finite: lower learning_rate")
        if norm > settings.max_gradient_norm:
            for gradient in gradients:
                gradient *= settings.max_gradient_norm / (norm + 1e-6)
        self.optimizer.step(settings.learning_rate * (1 - self.progress))

    def timed_by_epochs(self) -> str:
        return "the fall of its learning rate"

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        learners = [self, *self._further]
        turn = self.epoch % len(learners)
        learner = learners[turn]
        learner.curve = self.curve
        row = learner._play_and_update(rng)
        if not self._further:
            return row
        # The scenarios may be ranked by different metrics, and a curve has one set of columns.
        metrics = {name: math.nan for x in learners for name in x._collector.metrics}
        return {"steps": 0, "reward": 0.0} | metrics | row | {"scenario": turn}

    def _play_and_update(self, rng: np.random.Generator) -> CurveRow:
        settings = self.settings
        rollout, scores = self._collector.collect(
            settings.rollout_steps, lambda scores, masks: self.explore(scores, masks, rng)
        )
        scale = (
            self.scenario.reward_scale if settings.reward_scale is None else settings.reward_scale
        )
        self._last_rewards = rollout.rewards
        self.update(rollout._replace(rewards=scale * rollout.rewards), scores, rng)
        steps = (self.curve[-1]["steps"] if self.curve else 0) + len(scores) * settings.num_envs
        return {"steps": steps, "reward": float(rollout.rewards.mean())} | self._collector.metrics

    @classmethod
    def settings_for(
        cls, task_or_scenario: Scenarios, anonymous: bool | None = None, **changes: object
    ) -> SettingsType:
        first = listed(task_or_scenario)[0]
        if anonymous and isinstance(first, BatchEnv) and differs_by_agent(first):
            changes.setdefault("network", "mlp")  # Its history would read other agents' columns.
        return super().settings_for(task_or_scenario, anonymous, **changes)

    @classmethod
    def _budget_epochs(
        cls, scenarios: Sequence[WorldSettings], settings: SettingsType, anonymous: bool
    ) -> int:
        return cls.epochs_for(scenarios[0].definition.training_steps, scenarios, settings)

    @classmethod
    def epochs_for(cls, steps: int, scenarios: Scenarios, settings: SettingsType) -> int:
        """Count the most epochs that take no more than `steps` steps, over all copies."""
        budget = steps // settings.num_envs
        lengths = []
        for scenario in listed(scenarios):
            end = min(scenario_of(scenario).max_cycles, budget + 1)
            of_one_episode = np.diff([*range(0, end, settings.rollout_steps), end])
            lengths.append(np.resize(of_one_episode, budget))
        return max(int((np.column_stack(lengths).cumsum() <= budget).sum()), 1)

    @classmethod
    def planned_steps(cls, scenarios: Sequence[WorldSettings], settings: SettingsType) -> int:
        steps = 0
        for turn, scenario in enumerate(scenarios):
            epochs = len(range(turn, settings.epochs, len(scenarios)))
            episodes, rest = divmod(epochs, math.ceil(scenario.max_cycles / settings.rollout_steps))
            steps += episodes * scenario.max_cycles + rest * settings.rollout_steps
        return steps * settings.num_envs

    def _needed_bytes(self) -> dict[str, float]:
        """Estimate the memory that grows with each setting."""
        settings = self.settings
        agents = self.env.num_agents
        width = settings.hidden_units
        inputs = self._sizes[0]
        scores = self.actions.num_choices * self.actions.scores_per_choice
        state_size = self.env.state_space.shape[0] * self.reads_state
        steps = min(settings.rollout_steps, self.scenario.max_cycles) + 1
        layers = 2 + 6 * settings.recurrent
        weights = (
            width * (inputs + scores + layers * width) * (1 if self.has_one_network else agents)
        )
        # This is for a critic.
        weights += 3 * width * (state_size + agents * scores * self.reads_state)
        # The stored bytes and the activations' bytes are those of one copy in one rollout.
        stored_bytes = steps * (agents * (4 * inputs + scores) + 4 * state_size)
        resources = self._layout.num_resources if self._layout else 0
        read = self._layout.observation_size if self._layout else inputs
        activation_bytes = steps * agents * 16 * (read + scores + width * (layers + resources))
        playing_bytes = 2 * stored_bytes + 8 * steps * agents * scores + activation_bytes / steps
        return {
            "hidden_units": weights * BYTES_PER_WEIGHT,
            "num_envs": settings.num_envs * playing_bytes,
            **self._update_bytes(steps * agents, stored_bytes, activation_bytes),
        }

    def _update_bytes(self, samples: int, stored: int, activations: int) -> dict[str, float]:
        """Estimate what the updates need, from one copy's samples and bytes in one rollout."""
        return {}

    def weights(self) -> Tensors:
        sizes = {"sizes": torch.tensor([*self._sizes, self.seed, *(self._layout or ())])}
        network = {name: x.clone() for name, x in self.network.state_dict().items()}
        return network | sizes | self.actions.tensors() | history_tensors(self._history)

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: SettingsType
    ) -> Policy:
        inputs, choices, seed, *shown = weights["sizes"].tolist()
        actions = ContinuousActions.stored(weights) or DiscreteActions(choices)
        layout = ResourceLayout(*shown) if shown else None
        separate = sum(name.endswith(".first.bias") for name in weights)
        history = stored_history(weights)
        with seeded_torch(0):
            network = _network(inputs, actions, layout, history, settings, separate)
        others = {"sizes", *actions.tensors(), *history_tensors(history)}
        network.load_state_dict({name: x for name, x in weights.items() if name not in others})
        return NetworkPolicy(cls.name, network, (inputs, choices), cls.samples, seed, actions)

    def training_state(self) -> Tensors:
        state = with_prefix("modules", self.modules.state_dict()) | self.optimizer.state
        for index, learner in enumerate(self._further):
            state |= with_prefix(f"further.{index}", learner.training_state())
        return state | self._collector.state()

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        self.modules.load_state_dict(without_prefix("modules", state))
        for name, values in self.optimizer.state.items():
            values[...] = state.get(name, 0)  # Up to format 4, an unused parameter had none.
        self._collector.restore(state)
        self.curve = curve
        turns = 1 + len(self._further)
        for row in curve[::turns][-1:]:
            self._collector.metrics = {name: row[name] for name in self._collector.metrics}
        for index, learner in enumerate(self._further):
            learner.restore(without_prefix(f"further.{index}", state), curve[index + 1 :: turns])


def _network(
    inputs: int,
    actions: Actions,
    layout: ResourceLayout | None,
    history: History | None,
    settings: RolloutSettings,
    separate: int,
) -> Network | NetworkForEach:
    shape = (settings.hidden_units, settings.recurrent, layout, actions.scores_per_choice, history)
    networks = [Network(inputs, actions.num_choices, *shape) for _ in range(separate or 1)]
    return NetworkForEach(networks) if separate else networks[0]
