"""What the reference learners share: settings, the optimiser, checkpoints and the policy."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.settings import Settings, setting

from ..runs.learner import CurveRow, Learner, Tensors, adam_state, required_layout, restore_adam
from .networks import Network
from .rollout import Collector, Rollout, sample

MAX_BYTES = 2 << 30


@dataclass(frozen=True, kw_only=True)
class RolloutSettings(Settings):
    """An epoch is one rollout of `rollout_steps` in `num_envs` worlds, and the updates after it."""

    epochs: int = setting(200, 1, 10**8)
    num_envs: int = setting(20, 1, 100_000)
    rollout_steps: int = setting(25, 1, 100_000)  # fewer where an episode ends sooner
    network: Literal["mlp", "per-resource"] = "mlp"
    hidden_units: int = setting(64, 1, 4096)
    recurrent: bool = False  # adds a GRU
    learning_rate: float = setting(3e-3, 0, 1)  # falls linearly to 0 over the epochs
    max_gradient_norm: float = setting(0.5, 1e-6, 1e9)
    discount: float = setting(0.9, 0, 1)
    trace_decay: float = setting(0.8, 0, 1)  # lambda, of the returns and advantages
    reward_scale: float | None = setting(None, 0, 1e6)  # None: the world's own hint


class RolloutLearner(Learner):
    """One network for all agents. A subclass says how to explore and how to learn.

    Given a task or a scenario it trains through the shortlist on the difference reward, where the
    world has those. A BatchEnv it takes as it is.
    """

    default_interface, default_reward = "shortlist", "difference"
    fits_any_size = shares_weights = True  # the policy checks its spaces
    samples: ClassVar[bool] = False  # whether the policy draws from the softmax of its scores
    reads_state: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls.name = vars(cls).get("name", cls.__name__)  # so that a variant is not taken for ours

    def __init__(self, scenario: Any, settings: Any = None, seed: int = 0) -> None:
        source = scenario if isinstance(scenario, BatchEnv) else self.default_env(scenario)
        super().__init__(source, settings, seed)
        settings, has_layout = self.settings, self.scenario.space_layout() is not None
        state = "compact" if has_layout else "full"
        self.env = env = BatchEnv(
            settings.num_envs, source, autoreset=False, num_threads=1, state=state
        )
        self._sizes = (env.observation_space.shape[0], self.count_actions(env))
        self._layout = required_layout(env) if settings.network == "per-resource" else None
        self._check_memory()
        with torch.random.fork_rng():
            torch.manual_seed(self.seed)
            self.network = _network(self._sizes, self._layout, settings)
            self.modules = nn.ModuleDict({"network": self.network, **self.more_modules()})
        self.optimizer = torch.optim.Adam(self.modules.parameters(), eps=1e-5, fused=True)
        self._collector = Collector(env, self.network, self.world_seed, self.reads_state)

    # What an algorithm supplies

    def more_modules(self) -> dict[str, nn.Module]:
        """What it trains beside the network, such as a critic. They join `self.modules`."""
        return {}

    @abstractmethod
    def explore(self, scores: Array, masks: Array, rng: np.random.Generator) -> Array:
        """The actions (rows,) to play, from the network's scores and the masks (rows, actions)."""

    @abstractmethod
    def update(self, rollout: Rollout, scores: Tensor, rng: np.random.Generator) -> None:
        """Learn from a rollout, in which the network gave `scores` (T, rows, actions)."""

    # What it may use

    @property
    def progress(self) -> float:
        """The share of the epochs that is done."""
        return min(self.epoch / self.settings.epochs, 1)

    def descend(self, loss: Tensor) -> None:
        """Take one step of Adam on all the modules."""
        self.optimizer.zero_grad()
        loss.backward()
        parameters = self.optimizer.param_groups[0]["params"]
        norm = nn.utils.clip_grad_norm_(parameters, self.settings.max_gradient_norm, foreach=True)
        if not norm.isfinite():
            raise ValueError(f"{self.name}'s gradient is not finite: lower learning_rate")
        self.optimizer.step()

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        settings = self.settings
        rollout, scores = self._collector.collect(
            settings.rollout_steps, lambda scores, masks: self.explore(scores, masks, rng)
        )
        scale = (
            self.scenario.reward_scale if settings.reward_scale is None else settings.reward_scale
        )
        self.optimizer.param_groups[0]["lr"] = settings.learning_rate * (1 - self.progress)
        self.update(rollout._replace(rewards=scale * rollout.rewards), scores, rng)
        steps = (self.curve[-1]["steps"] if self.curve else 0) + len(scores) * settings.num_envs
        return {"steps": steps, "reward": float(rollout.rewards.mean())} | self._collector.metrics

    @classmethod
    def epochs_for(cls, steps: int, scenario: WorldSettings, settings: Any) -> int:
        """The most epochs that take no more than `steps` steps over all worlds."""
        episodes, rest = divmod(steps // settings.num_envs, scenario.max_cycles)
        per_episode = math.ceil(scenario.max_cycles / settings.rollout_steps)
        return max(episodes * per_episode + rest // settings.rollout_steps, 1)

    def rollout_bytes(self) -> int:
        """The size of one rollout's observations and masks."""
        steps = min(self.settings.rollout_steps, self.scenario.max_cycles) + 1
        inputs, actions = self._sizes
        return steps * self.env.num_envs * self.env.num_agents * (4 * inputs + actions)

    def _check_memory(self) -> None:
        if 3 * self.rollout_bytes() > MAX_BYTES:
            raise ValueError(
                f"a rollout would need more than {MAX_BYTES >> 30} GiB: lower num_envs or "
                "rollout_steps, or use the shortlist"
            )

    def weights(self) -> Tensors:
        sizes = {"sizes": torch.tensor([*self._sizes, self.seed, *(self._layout or ())])}
        return {name: x.clone() for name, x in self.network.state_dict().items()} | sizes

    @classmethod
    def policy_from(cls, weights: Tensors, scenario: Any, settings: Any) -> Policy:
        inputs, actions, seed, *layout = weights["sizes"].tolist()
        with torch.random.fork_rng():
            network = _network(
                (inputs, actions), ResourceLayout(*layout) if layout else None, settings
            )
        network.load_state_dict({name: x for name, x in weights.items() if name != "sizes"})
        return NetworkPolicy(cls.name, network, (inputs, actions), cls.samples, seed)

    def training_state(self) -> Tensors:
        modules = {f"modules.{name}": x.clone() for name, x in self.modules.state_dict().items()}
        return modules | adam_state(self.optimizer) | self._collector.state()

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        self.modules.load_state_dict({n: state[f"modules.{n}"] for n in self.modules.state_dict()})
        restore_adam(self.optimizer, state)
        self._collector.restore(state)
        self._collector.metrics = {name: curve[-1][name] for name in self._collector.metrics}
        self.curve = curve


def _network(sizes: tuple[int, int], layout: ResourceLayout | None, settings: Any) -> Network:
    return Network(*sizes, settings.hidden_units, settings.recurrent, layout)


class NetworkPolicy:
    """A frozen network, which any number of agents share."""

    def __init__(
        self, name: str, network: Network, sizes: tuple[int, int], samples: bool, seed: int
    ) -> None:
        self.name, self._network, self._sizes = name, network, sizes
        self._rng = np.random.default_rng(seed) if samples else None
        self.reset()

    def reset(self) -> None:
        """Clear a recurrent network's state."""
        self._hidden: Tensor | None = None

    def __call__(self, observations: Array, masks: Array) -> Array:
        worlds, agents, inputs = observations.shape
        self._check(inputs, masks.shape[2])
        if self._hidden is None or len(self._hidden) != worlds * agents:
            self._hidden = torch.zeros(worlds * agents, self._network.hidden_size)
        seen = (torch.from_numpy(x).flatten(0, 1)[None] for x in (observations, masks != 0))
        with torch.no_grad():
            scores, _, self._hidden = self._network(*seen, self._hidden)
        scores = scores[0].numpy()
        actions = scores.argmax(axis=1) if self._rng is None else sample(scores, self._rng)
        return actions.reshape(worlds, agents)

    def _check(self, inputs: int, actions: int) -> None:
        fitting, layout = self._sizes, self._network.layout
        if layout is not None:
            layout = layout._replace(num_resources=(actions - 1) // layout.options)
            fitting = (layout.observation_size, layout.num_actions)
        if (inputs, actions) != fitting:
            raise ValueError(
                f"it was trained on {self._sizes[0]} observed values and {self._sizes[1]} actions, "
                f"and this scenario has {inputs} and {actions}"
            )
