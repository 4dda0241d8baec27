"""What run folders, the benchmark and the command line ask of a learner."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
from gymnasium.spaces import Discrete

from cv2x_env import TASKS, BatchEnv, Policy, Task, WorldSettings, training_seed
from cv2x_env.benchmark.evaluation import ranking_metric
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.registry import get_task, get_world, matching_task
from cv2x_env.core.settings import Settings
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.envs.saved_state import Saved, save_state
from cv2x_env.interfaces.simulator import RAW

from ..catalogue import add_learner
from .threads import one_thread

with needs_extra("agents"):
    import torch

Tensors = dict[str, torch.Tensor]
CurveRow = dict[str, float]
Tuned = Mapping[type[WorldSettings], Mapping[str, object]]


class Trained(ABC):
    """What a run folder's weights belong to."""

    name: ClassVar[str]
    settings_type: ClassVar[type[Settings]]
    shape_fields: ClassVar[tuple[str, ...]] = ()  # beside the world's own
    fits_any_size: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def policy_from(cls, weights: Tensors, scenario: WorldSettings, settings: Any) -> Policy:
        """Build a policy from stored weights.

        Args:
            weights: What `weights` returned.
            scenario: The one to act in.
            settings: Those of the training.

        Returns:
            A `Policy`.
        """


class Learner(Trained):
    """The base of everything that `cv2x train` trains.

    All its randomness follows from the seed and the epoch, so a run can resume exactly. A subclass
    sets `settings_type`, a dataclass with a field `epochs`, and `env`. It defines
    `_train_epoch(rng)`, which returns a row of the curve with at least `steps`, and `weights`,
    `policy_from`, `training_state` and `restore`.

    Args:
        scenario: Anything that `BatchEnv` takes. A `BatchEnv` brings its interface and wrappers.
        settings: Of `settings_type`; by default its defaults.
        seed: Numbers the run. Different seeds share no episode.

    Attributes:
        curve: A dict of figures for each epoch so far.
    """

    default_world: ClassVar[str] = "fresh"  # when the user names no scenario
    default_task: ClassVar[str | None] = None  # in place of that world's default settings
    takes_interfaces: ClassVar[bool] = True
    shares_weights: ClassVar[bool] = False  # its policy treats every row alike
    # Where the world has them, and the user has chosen no other.
    default_interface: ClassVar[str] = RAW
    default_reward: ClassVar[str | None] = None
    # Where a search on training drops moved it off the defaults, by the world's class of settings.
    tuned_settings: ClassVar[Tuned] = {}

    env: BatchEnv  # its own copy of what it was given, wrappers included

    def __init_subclass__(cls) -> None:
        """A user's learner becomes known by being imported, never by a file that names it."""
        if not cls.__module__.startswith("cv2x_agents."):
            add_learner(cls)
            cls.name = getattr(cls, "name", cls.__name__)

    def __init__(
        self, scenario: ScenarioLike, settings: Settings | None = None, seed: int = 0
    ) -> None:
        """`scenario` is anything that a front takes, such as a wrapped BatchEnv."""
        self.scenario = scenario_of(scenario)
        env = scenario if isinstance(scenario, BatchEnv) else None
        if env and env.interface != RAW and not self.takes_interfaces:
            raise ValueError(
                f"{self.name} knows the world's own spaces only, not the interface "
                f"{env.interface!r}"
            )
        self._wrappers_at_first = save_state(env.wrappers() if env else ())
        self.settings: Any = self.settings_type() if settings is None else settings
        self.world_seed = training_seed(seed)
        self.seed = int(seed)
        self.curve: list[CurveRow] = []

    @classmethod
    def settings_for(
        cls, task_or_scenario: ScenarioLike, anonymous: bool | None = None, **changes: object
    ) -> Settings:
        """Give the settings that `cv2x train` and the benchmark use.

        They are those tuned for the world, with as many epochs as its `training_steps` buy. A
        subclass of a learner, or of a world's settings, starts from those of what it extends.

        Args:
            task_or_scenario: Anything that `BatchEnv` takes.
            anonymous: Whether it will be judged on scrambled rows. By default as its task is.
            **changes: Settings of your own. The epochs follow them, unless they are among them.

        Returns:
            Settings of `settings_type`.

        Examples:
            >>> from cv2x_agents.reference import IPPO
            >>> IPPO.settings_for("light").epochs, IPPO.settings_for("light", num_envs=10).epochs
            (200, 400)
        """
        return cls.settings_type(**cls.changes_for(task_or_scenario, anonymous, changes))

    @classmethod
    def changes_for(
        cls, source: ScenarioLike, anonymous: bool | None, given: Mapping[str, object]
    ) -> dict[str, object]:
        """What `settings_for` gives to `settings_type`."""
        scenario = scenario_of(source)
        if anonymous is None:
            named = TASKS.get(source) if isinstance(source, str) else source
            task = named if isinstance(named, Task) else matching_task(scenario)
            anonymous = bool(task and task.anonymous)
        tables = (vars(kind).get("tuned_settings", {}) for kind in cls.__mro__)
        tuned = (one[world] for one in tables for world in type(scenario).__mro__ if world in one)
        values = {**next(tuned, {}), **given}
        epochs = cls._budget_epochs(scenario, cls.settings_type(**values), anonymous)
        return values if epochs is None else {"epochs": epochs} | values

    @classmethod
    def _budget_epochs(cls, scenario: WorldSettings, settings: Any, anonymous: bool) -> int | None:
        return cls.epochs_for(scenario.definition.training_steps, scenario, settings)

    @classmethod
    def default_scenario(cls) -> WorldSettings:
        """Where it trains if the user names no scenario."""
        if cls.default_task:
            return get_task(cls.default_task).scenario
        return get_world().settings(world=cls.default_world)

    @classmethod
    def defaults_for(cls, scenario: WorldSettings) -> tuple[str, dict[str, str]]:
        """Its default interface in this scenario, and the settings that it would change."""
        interface = cls.default_interface if scenario.space_layout() else RAW
        if cls.default_reward is None or "reward" in scenario.changed():
            return interface, {}
        try:
            scenario.replace(reward=cls.default_reward)
        except ValueError:  # this world has no such reward
            return interface, {}
        return interface, {"reward": cls.default_reward}

    @classmethod
    def default_env(cls, scenario: ScenarioLike) -> BatchEnv:
        """A task or a scenario with `defaults_for` applied."""
        settings = scenario_of(scenario)
        interface, changes = cls.defaults_for(settings)
        return BatchEnv(1, settings.replace(**changes), interface=interface)

    @classmethod
    def epochs_for(cls, steps: int, scenario: WorldSettings, settings: Any) -> int | None:
        """The epochs that a budget of steps buys; None if its own default is to stand."""
        return None

    @property
    def epoch(self) -> int:
        """Epochs done so far."""
        return len(self.curve)

    def learn(self, epochs: int | None = None) -> None:
        """Train, on one thread.

        Args:
            epochs: How many more. By default those that are left of `settings.epochs`.
        """
        with one_thread():
            for _ in range(self.settings.epochs - self.epoch if epochs is None else epochs):
                self.curve.append(self._train_epoch(np.random.default_rng([self.seed, self.epoch])))

    @abstractmethod
    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        """Return at least `steps` (subframes so far, over all worlds) and the main metrics."""

    def policy(self) -> Policy:
        """Freeze what has been learnt.

        Returns:
            A `Policy` that no longer explores, and that further training does not change.
        """
        policy: Any = self.policy_from(self.weights(), self.scenario, self.settings)
        policy.needs_wrappers = self.env.needed_wrappers()
        policy.interface, policy.wrapper_state = self.env.interface, self.wrapper_state()
        policy.training_steps = int(self.curve[-1]["steps"]) if self.curve else 0
        policy.bytes_uploaded = self.curve[-1].get("bytes_uploaded") if self.curve else None
        return policy

    def wrapper_state(self) -> Saved:
        """What training has changed in the wrappers, such as a normaliser's statistics."""
        return save_state(self.env.wrappers(), since=self._wrappers_at_first)

    def count_actions(self, env: BatchEnv) -> int:
        """The size of the action space, which must be discrete."""
        if not isinstance(env.action_space, Discrete):
            raise ValueError(f"{self.name} needs discrete actions, not {env.action_space}")
        return int(env.action_space.n)

    @abstractmethod
    def weights(self) -> Tensors:
        """Copy all that `policy_from` needs.

        Returns:
            Tensors by name.
        """

    @abstractmethod
    def training_state(self) -> Tensors:
        """Gather all that is needed, beside the curve, to go on as if never stopped.

        Returns:
            Tensors by name.
        """

    @abstractmethod
    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        """Bring a new learner to where another was.

        Args:
            state: What its `training_state` returned.
            curve: Its curve.
        """


def mean_metrics(env: BatchEnv, *more: str) -> CurveRow:
    """The curve's metrics, averaged over the worlds in which they are defined."""
    metrics, shown = env.metrics(), list(env.scenario.definition.metrics)
    names = (ranking_metric(env.scenario, False), *shown[-2:], *more)
    columns = {name: metrics[name] for name in names}
    defined = {name: values[~np.isnan(values)] for name, values in columns.items()}
    return {name: float(x.mean()) if len(x) else np.nan for name, x in defined.items()}


def fitting_layout(env: BatchEnv) -> ResourceLayout | None:
    """The environment's resource layout, if it has one that describes its spaces."""
    layout, sizes = env.resource_layout, (env.observation_space.shape[0], env.action_space.n)
    return layout if layout and (layout.observation_size, layout.num_actions) == sizes else None


def required_layout(env: BatchEnv) -> ResourceLayout:
    """`fitting_layout`, for a network that cannot do without."""
    if layout := fitting_layout(env):
        return layout
    raise ValueError(
        'network="per-resource" needs the interface "per-resource" or "shortlist", '
        "and no wrapper that changes its spaces"
    )


def check_fit(what: str, trained: Any, given: Any, fields: tuple[str, ...]) -> None:
    """Raise if weights trained on one scenario cannot act in another."""
    if trained.definition.id != given.definition.id:
        raise ValueError(
            f"{what} was trained on {trained.definition.id}, not {given.definition.id}"
        )
    for field in fields:
        if getattr(trained, field) != getattr(given, field):
            raise ValueError(
                f"{what} was trained with {field}={getattr(trained, field)}, "
                f"but this scenario has {field}={getattr(given, field)}"
            )


def adam_state(optimizer: torch.optim.Optimizer) -> Tensors:
    """An optimizer's moments and step counts, under flat names."""
    return {
        f"adam.{index}.{name}": value
        for index, moments in optimizer.state_dict()["state"].items()
        for name, value in moments.items()
    }


def restore_adam(optimizer: torch.optim.Optimizer, state: Tensors) -> None:
    """Undo `adam_state`; other names in `state` are ignored."""
    moments: dict[int, Tensors] = {}
    for key, value in state.items():
        if key.startswith("adam."):
            _, index, name = key.split(".")
            moments.setdefault(int(index), {})[name] = value.clone()
    optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
