"""The paper's Algorithm 1: each agent is an independent DQN learner.

The file reads from top to bottom: the networks, the replay memory, the Q-learning update, the
training loop, and the trained policy. Each agent has its own weights, memory and optimiser state.
They are stacked along a first axis, so that one torch operation serves all the agents.
"""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Self

import numpy as np

from cv2x_env import V2V_MODE, Policy, Scenario, WorldSettings, decode_action
from cv2x_env.core.arrays import Array
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.frames import Info
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.parts import PartError, called, check_present, part_name
from cv2x_env.envs.api import ScenarioLike, team_reward
from cv2x_env.interfaces.memory import shown_layout
from cv2x_env.interfaces.simulator import INTERFACES, RAW
from cv2x_env.worlds.manhattan.fingerprint import with_fingerprint

from ..baselines.arrays import random_legal_actions
from ..reference.history import History
from ..reference.networks import (
    ResourceNetwork,
    history_tensors,
    resource_inputs,
    score_by_resource,
    stored_history,
)
from ..runs.learner import BYTES_PER_WEIGHT, CurveRow, Learner, mean_metrics, with_parts
from ..runs.tensors import Tensors, adam_state, restore_adam, seeded_torch
from .dqn_settings import ROWS_NETWORK, QLearningSettings
from .dqn_settings import DQNSettings as DQNSettings
from .training_env import TrainingEnv

with needs_extra("agents"):
    import torch
    from torch import Tensor, nn

NetworkFactory = Callable[[int, int], nn.Module]
_PAPERS_EPISODE_STEPS = 10
_PAPERS_UNITS = 256
_RESOURCE_UNITS = 32
# This budget holds in every environment, since each update uses only a few transitions of one copy.
_ANONYMOUS_STEPS = 100_000


# The networks. Each maps stacked layers and inputs (agents, batch, inputs) to Q-values
# (agents, batch, actions).


class MLP:
    """The paper's network: fully connected layers with ReLUs.

    Attributes:
        num_weights: The number of weights of one agent.
        num_activations: The number of values that it computes for one observation.
    """

    def __init__(self, inputs: int, outputs: int, settings: QLearningSettings) -> None:
        sizes = (inputs, settings.hidden_units or _PAPERS_UNITS, *settings.deeper_units, outputs)
        names = ["hidden", *(f"hidden{number}" for number in range(2, len(sizes) - 1)), "output"]
        self._shapes = dict(zip(names, pairwise(sizes), strict=True))
        self._output_relu = settings.output_relu
        self.num_weights = sum(map(math.prod, self._shapes.values()))
        self.num_activations = sum(sizes)

    def new_layers(self, agents: int) -> Tensors:
        """Draw each agent's first weights as `nn.Linear` does."""
        layers = {}
        for name, (inputs, outputs) in self._shapes.items():
            bound = inputs**-0.5
            for kind, rows in (("weight", inputs), ("bias", 1)):
                layers[f"{name}_{kind}"] = torch.empty(agents, rows, outputs).uniform_(
                    -bound, bound
                )
        # Behind a ReLU, an output that starts below 0 would never get a gradient.
        layers["output_bias"] += self._output_relu
        return {name: layer.requires_grad_() for name, layer in layers.items()}

    def __call__(self, layers: Tensors, inputs: Array, training: bool = False) -> Tensor:
        values = torch.from_numpy(inputs)
        for name in self._shapes:
            values = torch.baddbmm(layers[f"{name}_bias"], values, layers[f"{name}_weight"])
            if name != "output" or self._output_relu:
                values = values.relu_()
        return values


class PerResource:
    """A `ResourceNetwork` for each agent.

    In the raw spaces, each action gets the Q-value of the layout's action that stands for it.
    """

    def __init__(
        self,
        layout: ResourceLayout,
        actions: int,
        history: History | None,
        settings: QLearningSettings,
    ) -> None:
        self._layout = layout._replace(own_features=layout.own_features + 2 * settings.fingerprint)
        self._width = settings.hidden_units or _RESOURCE_UNITS
        self._places = torch.from_numpy(history.places(np.arange(actions))) if history else None
        widest = max(self._layout.resource_features, self._layout.own_features, self._width)
        self.num_weights = 4 * self._width * widest
        self.num_activations = 2 * self._width * (1 + layout.num_resources)

    def new_layers(self, agents: int) -> Tensors:
        """Make a network for each agent, and stack their weights."""
        return _stacked([ResourceNetwork(self._layout, self._width).network for _ in range(agents)])

    def __call__(self, layers: Tensors, inputs: Array, training: bool = False) -> Tensor:
        def apply_layer(name: str, values: Tensor) -> Tensor:
            rows = values.flatten(1, -2)
            weight = layers[f"{name}.weight"].mT
            bias = layers.get(f"{name}.bias")
            outputs = rows @ weight if bias is None else torch.baddbmm(bias[:, None], rows, weight)
            return outputs.unflatten(1, values.shape[1:-1]) if values.ndim > 3 else outputs

        values = score_by_resource(apply_layer, self._layout, torch.from_numpy(inputs))
        return values if self._places is None else values.index_select(2, self._places)


class ResourceRows(MLP):
    """The per-resource network that the run folders of release 0.3 hold.

    Each resource makes one input row, of its features and the agent's own, and that row's outputs
    are the Q-values of its options. A flagged row of the mean resource gives that of waiting.
    """

    def __init__(self, inputs: int, layout: ResourceLayout, settings: QLearningSettings) -> None:
        self._layout = layout
        self._row_size = inputs - (layout.num_resources - 1) * layout.resource_features + 1
        super().__init__(self._row_size, 1 + layout.options, settings)
        self.num_activations *= 1 + layout.num_resources

    def __call__(self, layers: Tensors, inputs: Array, training: bool = False) -> Tensor:
        agents, batch, _ = inputs.shape
        resources, features, *_ = self._layout
        each = inputs[..., : resources * features].reshape(agents, batch, resources, features)
        rows = np.zeros((agents, batch, 1 + resources, self._row_size), np.float32)
        rows[:, :, 0, :features] = each.mean(axis=2)
        rows[:, :, 0, -1] = 1
        rows[:, :, 1:, :features] = each
        rows[..., features:-1] = inputs[:, :, None, resources * features :]
        values = super().__call__(layers, rows.reshape(agents, -1, self._row_size))
        values = values.view(agents, batch, 1 + resources, -1)
        return torch.cat([values[:, :, 0, :1], values[:, :, 1:, 1:].flatten(2)], dim=2)


class OwnNetwork:
    """The user's `nn.Module` for one agent, which `torch.vmap` runs with each agent's weights."""

    def __init__(self, factory: NetworkFactory, inputs: int, actions: int) -> None:
        check_present(factory)
        self._label = f"network {part_name(factory)}"
        self._factory = factory
        self._sizes = (inputs, actions)
        with seeded_torch(0):
            self._module = self._new_module()
        # Under vmap a batch norm would update a copy of its buffers, and not these views.
        self._is_batched = not [*self._module.buffers()]
        layers = _layers_of(self._module).values()
        self.num_weights = sum(layer.numel() for layer in layers)
        self.num_activations = sum(len(layer) for layer in layers if layer.ndim)

    def _new_module(self) -> nn.Module:
        module = called(self._label, self._factory, *self._sizes)
        if not isinstance(module, nn.Module):
            raise PartError(f"{self._label} must return a torch.nn.Module, not {module!r:.60}")
        values = called(self._label, module.eval(), torch.zeros(2, self._sizes[0]))
        if getattr(values, "shape", None) != (2, self._sizes[1]) or not [*module.parameters()]:
            raise PartError(
                f"{self._label} must have parameters, and map (batch, {self._sizes[0]}) inputs to "
                f"a tensor of (batch, {self._sizes[1]}) Q-values"
            )
        return module

    def new_layers(self, agents: int) -> Tensors:
        """Make a module for each agent, and stack their parameters and buffers."""
        return _stacked([self._new_module() for _ in range(agents)])

    def __call__(self, layers: Tensors, inputs: Array, training: bool = False) -> Tensor:
        def forward(own: Tensors, batch: Tensor) -> Tensor:
            return torch.func.functional_call(self._module, own, batch)

        self._module.train(training)
        batches = torch.from_numpy(inputs.copy())
        if self._is_batched:
            try:
                return torch.vmap(forward, randomness="different")(layers, batches)
            except RuntimeError:  # vmap lacks recurrent layers, and branches that depend on data.
                self._is_batched = False
        each = ({name: x[agent] for name, x in layers.items()} for agent in range(len(batches)))
        return torch.stack(list(map(forward, each, batches)))


def _stacked(modules: Sequence[nn.Module]) -> Tensors:
    each = list(map(_layers_of, modules))
    return {name: torch.stack([layers[name] for layers in each]) for name in each[0]}


def _layers_of(module: nn.Module) -> Tensors:
    named = (*module.named_parameters(), *module.named_buffers())
    return {name: layer for name, layer in named if layer.is_floating_point()}


Architecture = MLP | PerResource | OwnNetwork


def make_network(
    settings: QLearningSettings,
    inputs: int,
    actions: int,
    layout: ResourceLayout | None,
    history: History | None = None,
) -> Architecture:
    """Choose the user's network, the per-resource one if there is a layout, or the paper's."""
    if callable(settings.network):
        return OwnNetwork(settings.network, inputs, actions)
    if layout is None:
        return MLP(inputs, actions, settings)
    if settings.network == ROWS_NETWORK:
        if history:
            raise ValueError(f'network="{ROWS_NETWORK}" needs an interface: take "per-resource"')
        return ResourceRows(inputs, layout, settings)
    for name in {"deeper_units", "output_relu"} & settings.changed().keys():
        raise ValueError(f'{name} is for the paper\'s network only: set network="mlp" with it')
    return PerResource(layout, actions, history, settings)


class NetworkInput:
    """Centres and scales raw observations, which barely vary on their wide dB scales.

    Attributes:
        fingerprint: The training's progress and epsilon, which are appended to the input; or None.
        history: The `History` that makes the input from the last steps, or None.
    """

    def __init__(
        self,
        scenario: WorldSettings,
        settings: QLearningSettings,
        interface: str,
        history: History | None,
    ) -> None:
        self.history = history
        scale = scenario.observation_scale() if interface == RAW else (0, 1)
        self._centre, self._factor = (np.asarray(x, np.float32) for x in scale)
        self._columns = scenario.observation_size
        self.fingerprint = (1.0, settings.final_exploration) if settings.fingerprint else None

    def __call__(self, observations: Array) -> Array:
        inputs = np.array(observations, np.float32)
        if self.history:
            inputs = self.history.observe(inputs)
        elif self._columns <= inputs.shape[-1]:
            columns = inputs[..., : self._columns]  # A wrapper's own columns pass as they are.
            columns -= self._centre
            columns *= self._factor
        return with_fingerprint(inputs, *self.fingerprint) if self.fingerprint else inputs

    def remember(self, actions: Array) -> Array:
        """Note the actions that are played, and return them."""
        if self.history:
            self.history.remember(actions)
        return actions

    def reset(self) -> None:
        """Forget the last episode."""
        if self.history:
            self.history.reset()


def best_allowed(values: Tensor, allowed: Array) -> Array:
    """Find the allowed action of highest value, along the last axis."""
    return np.where(allowed, values.numpy(), -np.inf).argmax(axis=-1)


# The replay memory


def transition_type(inputs: int, actions: int) -> np.dtype:
    """Return the record type of one decision, which lasts until the agent's next decision."""
    fields = [
        ("action", np.int64),
        ("observation", np.float32, (inputs,)),
        ("reward", np.float32),  # Rewards are discounted and summed until the next decision.
        # This is the factor on the next decision's value, or 0 if there is no next decision.
        ("discount", np.float32),
        ("next_observation", np.float32, (inputs,)),
        ("next_mask", bool, (actions,)),
    ]
    return np.dtype(fields, align=True)


class ReplayMemory:
    """A ring buffer of transitions for each agent.

    An agent's latest decision stays open while its rewards are still coming in. The arguments of
    the methods have a row for each agent, and `who` flags the agents concerned.

    Attributes:
        transitions: Records of `transition_type`, (agents, capacity).
        stored: How many transitions each agent has ever stored.
    """

    def __init__(self, agents: int, capacity: int, record: np.dtype, discount: float) -> None:
        self.transitions = np.zeros((agents, capacity), record)
        self.stored = np.zeros(agents, np.int64)
        self._open = np.zeros(agents, record)
        self._is_open = np.zeros(agents, bool)
        self._discount = discount

    def decide(self, who: Array, inputs: Array, allowed: Array, actions: Array) -> None:
        """End these agents' open decisions, and open new ones."""
        self.close(who, inputs, allowed)
        self._is_open |= who
        np.copyto(self._open["observation"], inputs, where=who[:, None])
        for name, values in (("action", actions), ("reward", 0), ("discount", 1)):
            np.copyto(self._open[name], values, where=who)

    def earn(self, rewards: Array) -> None:
        """Add one step's rewards to the open decisions."""
        self._open["reward"] += self._open["discount"] * rewards
        self._open["discount"] *= self._discount

    def close(
        self, who: Array, inputs: Array, allowed: Array, has_future: Array | bool = True
    ) -> None:
        """Store these agents' open decisions, with `inputs` as their next observations.

        Where `has_future` is False, the value of the next observation does not count.
        """
        (agents,) = (who & self._is_open).nonzero()
        self._open["next_observation"] = inputs
        self._open["next_mask"] = allowed
        self._open["discount"] *= has_future | ~who
        slots = self.stored[agents] % self.transitions.shape[1]
        self.transitions[agents, slots] = self._open[agents]
        self.stored[agents] += 1
        self._is_open[agents] = False

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draw transitions (agents, size), each agent's from its own memory, with replacement."""
        agents, capacity = self.transitions.shape
        filled = np.minimum(self.stored, capacity)[:, None]
        slots = (rng.random((agents, size)) * filled).astype(np.int64)
        return self.transitions.take(capacity * np.arange(agents)[:, None] + slots)

    def arrays(self) -> dict[str, Array]:
        """Return the arrays of its state, which may be read or filled in place."""
        arrays = {"stored": self.stored, "open.is_open": self._is_open}
        for name in ("observation", "action", "reward", "discount"):
            arrays[f"open.{name}"] = self._open[name]
        return arrays | {name: self.transitions[name] for name in self._open.dtype.fields or ()}


# Q-learning


class RMSProp(torch.optim.Optimizer):
    """TensorFlow's RMSProp, with the constants that `double-dqn` was published with.

    Its epsilon stands under the root and its mean square starts at 1. At so large an epsilon,
    `torch.optim.RMSprop` takes steps that differ from these by orders of magnitude.
    """

    DECAY = 0.9
    MOMENTUM = 0.95
    EPSILON = 0.01

    def step(self, closure: None = None) -> None:  # type: ignore[override]
        (group,) = self.param_groups
        for row in (row for row in group["params"] if row.grad is not None):
            square = self.state[row].setdefault("square", torch.ones_like(row))
            velocity = self.state[row].setdefault("velocity", torch.zeros_like(row))
            square.lerp_(row.grad.square(), 1 - self.DECAY)
            velocity *= self.MOMENTUM
            row -= velocity.addcdiv_(row.grad, (square + self.EPSILON).sqrt(), value=group["lr"])


class QNetworks:
    """Every agent's online network, target network and optimiser.

    Attributes:
        online: (agents, weights). A row is all of one agent's weights, and is one parameter of
            the optimiser. So an agent that does not learn yet takes no step and counts none.
        target: The target networks, in the same form.
        layers: Views of `online` by the layers' names, each with the agents first.
        anchor: The weights near which FedProx holds each agent.
    """

    def __init__(self, network: Architecture, agents: int, settings: QLearningSettings) -> None:
        self._network = network
        self._settings = settings
        first = network.new_layers(agents)
        self._shapes = {name: layer.shape for name, layer in first.items()}
        self.online = torch.cat([x.detach().float().reshape(agents, -1) for x in first.values()], 1)
        self.target = self.online.clone()
        self.anchor = self.online.clone()
        self.layers = self.split(self.online)
        self._target_layers = self.split(self.target)

        # Autograd sees the same memory as leaves, whose gradients go into one matrix.
        self._leaves = {name: layer.data for name, layer in self.layers.items()}
        self._trained = {
            n: x.requires_grad_() for n, x in self._leaves.items() if first[n].requires_grad
        }
        self.gradient = torch.zeros_like(self.online)
        self._gradients = self.split(self.gradient)
        self._anchors = self.split(self.anchor)
        rows = list(self.online)
        self._rows = list(zip(rows, self.gradient, strict=True))
        self.optimizer = (
            torch.optim.Adam(rows, settings.learning_rate, fused=True)
            if settings.optimizer == "adam"
            else RMSProp(rows, {"lr": settings.learning_rate})
        )

    def split(self, rows: Tensor) -> Tensors:
        """View a matrix like `online` as layers."""
        parts = rows.split([shape[1:].numel() for shape in self._shapes.values()], dim=1)
        return {n: x.view(self._shapes[n]) for n, x in zip(self._shapes, parts, strict=True)}

    def values(self, inputs: Array) -> Tensor:
        """Map inputs (agents, batch, inputs) to the online Q-values (agents, batch, actions)."""
        return self._network(self.layers, inputs)

    def update(self, batch: Array, learning: Array) -> Array:
        """Take one step down each agent's mean squared TD error.

        Args:
            batch: Transitions (agents, batch size).
            learning: Flags the agents that take the step.

        Returns:
            Each agent's loss before the step, without FedProx's term.
        """
        next_values = self._network(self._target_layers, batch["next_observation"])
        chooser = self.values(batch["next_observation"]) if self._settings.double else next_values
        best = torch.from_numpy(best_allowed(chooser, batch["next_mask"])[..., None])
        next_value = next_values.gather(2, best).numpy()[..., 0]
        targets = torch.from_numpy((batch["reward"] + batch["discount"] * next_value)[..., None])

        # A batch norm changes its buffers in a forward pass, also for an agent that is frozen.
        resting = ~learning
        kept = self.online.numpy()[resting]
        values = self._network(self._leaves, batch["observation"], training=True)
        taken = values.gather(2, torch.from_numpy(batch["action"][..., None]))
        errors = nn.functional.mse_loss(taken, targets, reduction="none")
        share = torch.full_like(errors, 1 / batch.shape[1])
        found = torch.autograd.grad(
            errors, [*self._trained.values()], share, materialize_grads=True
        )
        for name, gradient in zip(self._trained, found, strict=True):
            self._gradients[name].copy_(gradient)
            if weight := getattr(self._settings, "proximal_weight", 0):
                self._gradients[name] += weight * (self.layers[name] - self._anchors[name])
        self.online.numpy()[resting] = kept

        for (row, gradient), learns in zip(self._rows, learning.tolist(), strict=True):
            row.grad = gradient if learns else None
        # The moments of an action that is never chosen decay to denormal floats, which are slow.
        torch.set_flush_denormal(True)
        self.optimizer.step()
        torch.set_flush_denormal(False)
        return errors.detach().numpy().mean(axis=(1, 2))


# Training


class DQN(Learner[QLearningSettings]):
    """The paper's independent DQN: each agent has its own network, memory and optimiser.

    Args:
        scenario: A task or settings, or a `BatchEnv` in any interface and wrappers.
        settings: A `DQNSettings`.
        seed: The seed of the run.
        network: Your own `network(inputs, actions)`, such as a class. It returns one agent's
            `nn.Module`, from inputs (batch, inputs) to Q-values (batch, actions).

    Attributes:
        networks: The agents' `QNetworks`.
        memory: The agents' `ReplayMemory`.
        satisfied_by_agent: Each agent's number of satisfied messages in the last epoch. It is 0 if
            the environment's info does not report them.

    Raises:
        ValueError: If a `BatchEnv` has continuous actions, or the learners would not fit in memory.
    """

    name = "dqn"
    settings_type: type[QLearningSettings] = DQNSettings
    default_world = "persistent"
    takes_continuous = False

    def __init__(
        self,
        scenario: ScenarioLike,
        settings: QLearningSettings | None = None,
        seed: int = 0,
        *,
        network: NetworkFactory | None = None,
    ) -> None:
        super().__init__(source := self.default_env(scenario), settings, seed)
        self.settings = settings = with_parts(self.settings, network=network)
        self.training_env = TrainingEnv(source, self.drop_seed, settings.activation_epoch)
        self.env = env = self.training_env.batch
        agents = env.num_agents
        actions = self.count_actions(env)
        self._layout, history = resource_inputs(
            env, settings.network, env.interface == "per-resource", settings.history_steps
        )
        inputs = history.layout.observation_size if history else env.observation_space.shape[0]
        inputs += 2 * settings.fingerprint
        self._sizes = (inputs, actions)
        architecture = make_network(settings, inputs, actions, self._layout, history)
        record = transition_type(inputs, actions)
        sample_bytes = record.itemsize + 16 * architecture.num_activations
        self.check_memory(
            {
                "hidden_units": agents * architecture.num_weights * BYTES_PER_WEIGHT,
                "memory_size": agents * settings.memory_size * record.itemsize,
                "batch_size": agents * settings.batch_size * sample_bytes,
            }
        )
        with seeded_torch(self.seed):
            self.networks = QNetworks(architecture, agents, settings)
        self.memory = ReplayMemory(agents, settings.memory_size, record, settings.discount)
        self._input = NetworkInput(self.scenario, settings, env.interface, history)
        self._usable_actions = self.usable_actions(self.scenario, env.interface)
        self._age_steps = np.zeros(agents, np.int64)
        self._joined = ~np.isin(np.arange(agents), self.scenario.late_agents)
        self._inherited = np.zeros(agents, bool)  # These agents were given a trained network.
        self._frozen = np.zeros(agents, bool)
        self._mean_reward = np.zeros(agents)
        self._phase_reward = np.zeros((self.scenario.cycle_steps, agents))
        scale = settings.reward_scale
        self._reward_scale = self.scenario.reward_scale if scale is None else scale

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        settings = self.settings
        length = self.scenario.max_cycles
        observations, info = self.training_env.begin_epoch()
        # A trained policy also begins every episode with an empty history, even in a persistent
        # drop.
        self._input.reset()
        if self.epoch == settings.activation_epoch:
            self._frozen = self._joined & settings.freeze_on_activation
            for agent in np.flatnonzero(~self._joined):
                self._inherited[agent] = self._welcome(int(agent))
                self._joined[agent] = True
        if settings.fingerprint:
            progress = self.epoch / max(settings.epochs - 1, 1)
            self._input.fingerprint = (progress, float(self.exploration().max()))
        returns, self.satisfied_by_agent = np.zeros((2, self.env.num_agents))

        for step in range(self.epoch * length, (self.epoch + 1) * length):
            learners = ~self._frozen & (info["active"][0] > 0 if "active" in info else True)
            inputs = self._input(observations[0])
            actions, allowed, decides = self._choose(inputs, info, rng)
            if not learners.all():  # An agent that has left has no next decision.
                self.memory.close(~learners, inputs, allowed, has_future=False)
            self.memory.decide(learners & self._counts(decides), inputs, allowed, actions)
            observations, rewards, info = self.training_env.step(
                self._input.remember(actions)[None]
            )
            self.memory.earn(self._shaped(rewards[0], step))
            self._age_steps += learners
            self._after_step(step + 1, rewards[0], learners, rng)
            returns += rewards[0]
            self.satisfied_by_agent += info["satisfied"][0] if "satisfied" in info else 0

        if self.scenario.world == "fresh":  # The drop is cut short, so its last state has a value.
            masks = info["action_mask"][0]
            inputs = self._input(observations[0])
            self.memory.close(learners, inputs, self._allowed(masks), self._counts(_chooses(masks)))
        team_return = team_reward(self.scenario, returns[None]).item()
        return {"steps": (self.epoch + 1) * length, "return": team_return} | mean_metrics(self.env)

    def _choose(
        self, inputs: Array, info: Info, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Return epsilon-greedy actions, what was allowed, and which agents had a choice."""
        masks = info["action_mask"][0]
        allowed = self._allowed(masks)
        actions = best_allowed(self.networks.values(inputs[:, None]), allowed[:, None])[:, 0]
        explores = rng.random(len(actions)) < self.exploration()
        if explores.any():
            actions[explores] = random_legal_actions(allowed[explores], rng)
        return actions, allowed, _chooses(masks)

    def _after_step(
        self, steps_done: int, rewards: Array, learners: Array, rng: np.random.Generator
    ) -> None:
        """Update the online and the target networks, where that is due."""
        settings = self.settings
        if steps_done % settings.update_period == 0:
            ready = learners & (self._age_steps >= settings.warmup_steps) & (self.memory.stored > 0)
            if ready.any():
                self._update(ready, rng)
        if steps_done % settings.target_update_period == 0:
            self.networks.target.copy_(self.networks.online)

    def _update(self, ready: Array, rng: np.random.Generator) -> Array:
        return self.networks.update(self.memory.sample(self.settings.batch_size, rng), ready)

    def exploration(self) -> Array:
        """Give each agent's epsilon: 1 in its warm-up, then falling linearly with its steps."""
        settings = self.settings
        age = np.where(self._inherited, np.inf, self._age_steps - settings.warmup_steps)
        ends = (settings.initial_exploration, settings.final_exploration)
        return np.interp(age, (0, settings.exploration_steps), ends, left=1) * ~self._frozen

    def _counts(self, decides: Array) -> Array:
        """Flag the agents whose step is stored as a decision."""
        return decides | (self.settings.remember == "subframes")

    def _shaped(self, rewards: Array, step: int) -> Array:
        """Scale the rewards, and subtract their running means, which changes no best action.

        The mean reward drifts with the traffic, and falls over a message's period. Both changes are
        larger than the differences between actions. A Q-value follows them only while its action is
        chosen, so without this the actions with outdated Q-values would look best.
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

    def _welcome(self, agent: int) -> bool:
        """Set up an agent that joins late, and return whether it was given a trained network."""
        if vars(self.settings)["newcomer"] == "scratch" or not self._joined.any():
            return False
        positions_m = self.env.snapshot().transmitter_positions_m[0]
        distance_m = np.nan_to_num(np.hypot(*(positions_m - positions_m[agent]).T), nan=1e30)
        nearest = int(np.where(self._joined, distance_m, np.inf).argmin())
        self.networks.online[agent] = self.networks.target[agent] = self.networks.online[nearest]
        return True

    @classmethod
    def usable_actions(cls, scenario: WorldSettings, interface: str) -> Array | bool:
        """Flag the actions that this learner considers at all."""
        return True

    def _allowed(self, masks: Array) -> Array:
        return (masks != 0) & self._usable_actions

    @classmethod
    def _budget_epochs(
        cls, scenarios: Sequence[WorldSettings], settings: QLearningSettings, anonymous: bool
    ) -> int | None:
        scenario = scenarios[0]
        if anonymous:
            return max(_ANONYMOUS_STEPS // scenario.max_cycles, 1)
        # The default number of epochs is meant for the paper's episodes of 10 steps. Other messages
        # make the episodes longer, so fewer are needed.
        if isinstance(scenario, Scenario) and "max_cycles" not in scenario.given():
            return math.ceil(settings.epochs * _PAPERS_EPISODE_STEPS / scenario.max_cycles)
        return None

    def timed_by_epochs(self) -> str | None:
        return "the progress in its fingerprint" if self.settings.fingerprint else None

    # Storing and resuming

    def weights(self) -> Tensors:
        weights = {name: layer.clone() for name, layer in self.networks.layers.items()}
        if self.env.interface != RAW:
            weights["interface"] = torch.tensor(INTERFACES.index(self.env.interface))
        if self._layout:
            weights["resource_layout"] = torch.tensor(self._layout)
        if callable(self.settings.network) or self._input.history:
            weights["network_sizes"] = torch.tensor(self._sizes)
        return weights | history_tensors(self._input.history)

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: QLearningSettings
    ) -> Policy:
        return GreedyPolicy(cls, weights, scenario, settings)

    def _arrays(self) -> dict[str, Array]:
        """Return the training state without the optimiser's, as arrays to read or fill in place."""
        return self.memory.arrays() | {
            "online": self.networks.online.numpy(),
            "target": self.networks.target.numpy(),
            "age_steps": self._age_steps,
            "mean_reward": self._mean_reward,
            "phase_reward": self._phase_reward,
            "joined": self._joined,
            "inherited": self._inherited,
            "frozen": self._frozen,
        }

    def training_state(self) -> Tensors:
        arrays = {**self._arrays(), "recent_actions": self.training_env.recent_actions()}
        state = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
        return state | adam_state(self.networks.optimizer)

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        self._take_over(state, curve)
        self.training_env.skip(len(curve), state["recent_actions"].numpy())

    def _take_over(self, state: Tensors, curve: list[CurveRow]) -> None:
        for name, array in self._arrays().items():
            array[...] = state[name].numpy()
        restore_adam(self.networks.optimizer, state)
        self.curve = curve

    def fork(self, **changes: object) -> Self:
        """Make a learner that goes on from here, with some settings changed, in a copied drop.

        Args:
            **changes: Settings of the new learner.

        Returns:
            A learner of the same class, which shares nothing with this one.
        """
        settings = self.settings.replace(**copy.deepcopy(self.settings.parts()) | changes)
        twin = type(self)(self.env, settings, self.seed)
        # A part that is replaced, such as the strategy, starts from its own state.
        state = {n: x for n, x in self.training_state().items() if n.split("_")[0] not in changes}
        twin._take_over(twin.training_state() | state, self.curve.copy())
        twin.training_env = self.training_env.branch()
        twin.training_env.activation_epoch = settings.activation_epoch
        twin.env = twin.training_env.batch
        return twin


def _chooses(masks: Array) -> Array:
    return masks.sum(axis=-1) > 1


class DQNWithoutModeSelection(DQN):
    """The paper's comparison: independent DQN in V2V mode only."""

    name = "dqn-no-mode"

    @classmethod
    def usable_actions(cls, scenario: WorldSettings, interface: str) -> Array:
        assert isinstance(scenario, Scenario)
        return decode_action(scenario, raw_actions(scenario, interface)).mode == V2V_MODE


def raw_actions(scenario: Scenario, interface: str) -> Array:
    """Give the crossroad's action for each action of an interface.

    For the shortlist, only the mode and power of the result mean anything. Its RB does not.
    """
    if interface == RAW:
        return np.arange(scenario.num_actions)
    layout = scenario.space_layout()
    shown, _ = shown_layout(layout, interface == "shortlist")
    return np.append(layout.idle_action or 0, np.asarray(layout.actions)[: shown.num_resources])


# The trained policy


class GreedyPolicy:
    """Frozen Q-networks, one for each agent, each taking its best allowed action."""

    def __init__(
        self,
        kind: type[DQN],
        weights: Tensors,
        scenario: WorldSettings,
        settings: QLearningSettings,
    ) -> None:
        self.name = kind.name
        self.interface = INTERFACES[int(weights.get("interface", 0))]
        history = stored_history(weights)
        layers = weights.keys() - history_tensors(history).keys()
        self._layers = {name: weights[name] for name in layers if weights[name].is_floating_point()}
        shown = weights.get("resource_layout")
        layout = None if shown is None else ResourceLayout(*shown.tolist())
        if "network_sizes" in weights:
            inputs, actions = weights["network_sizes"].tolist()
        elif layout:
            inputs = layout.observation_size + 2 * settings.fingerprint
            actions = layout.num_actions
        else:
            inputs = weights["hidden_weight"].shape[1]
            actions = weights["output_bias"].shape[2]
        self._network = make_network(settings, inputs, actions, layout, history)
        with seeded_torch(0):
            expected = {name: x.shape[1:] for name, x in self._network.new_layers(1).items()}
        if expected != {name: x.shape[1:] for name, x in self._layers.items()}:
            raise LookupError("the network has other layers than these weights")
        self._size = inputs - 2 * settings.fingerprint
        self.input = NetworkInput(scenario, settings, self.interface, history)
        self.reset = self.input.reset
        self._usable_actions = kind.usable_actions(scenario, self.interface)

    def __call__(self, observations: Array, masks: Array) -> Array:
        return self.input.remember(self.best_actions(self.inputs(observations), masks))

    def inputs(self, observations: Array) -> Array:
        """Make the networks' inputs. Call it once in each step."""
        if not self.input.history and observations.shape[-1] != self._size:
            raise ValueError(f"it observes {self._size} values, not {observations.shape[-1]}")
        return self.input(observations)

    def best_actions(self, inputs: Array, masks: Array) -> Array:
        """Choose each agent's best allowed action, as an array (copies, agents)."""
        values = self._network(self._layers, inputs.swapaxes(0, 1))
        return best_allowed(values.swapaxes(0, 1), (masks != 0) & self._usable_actions)
