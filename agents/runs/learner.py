"""What run folders, the benchmark and the command line ask of a learner."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap, zip_longest
from typing import ClassVar, Generic, TypeVar

import numpy as np
from gymnasium.spaces import Discrete

from cv2x_env import TASKS, BatchEnv, HybridSpace, Policy, Task, WorldSettings, training_seed
from cv2x_env.benchmark.evaluation import ranking_metric
from cv2x_env.benchmark.identity import describe_scenario
from cv2x_env.benchmark.meaning import keep_meaning, scenario_values
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.layout import ResourceLayout
from cv2x_env.core.policy import declare
from cv2x_env.core.registry import matching_task
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import Settings
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.envs.saved_state import Saved, save_state
from cv2x_env.interfaces.simulator import RAW

from ..catalogue import add_learner
from .checksums import training_id
from .threads import one_thread

with needs_extra("agents"):
    import torch

Tensors = dict[str, torch.Tensor]
CurveRow = dict[str, float]
Tuned = Mapping[type[WorldSettings], Mapping[str, object]]
Scenarios = ScenarioLike | Sequence[ScenarioLike]
SettingsType = TypeVar("SettingsType", bound=Settings)


class Trained(ABC, Generic[SettingsType]):
    """What a run folder's weights belong to."""

    name: ClassVar[str]
    settings_type: type[SettingsType]
    shape_fields: ClassVar[tuple[str, ...]] = ()  # beside the world's own
    fits_any_size: ClassVar[bool] = False
    adapts_actions: ClassVar[bool] = False  # `policy_from` reads their meaning off its scenario

    @classmethod
    @abstractmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: SettingsType
    ) -> Policy:
        """Build a policy from stored weights.

        Args:
            weights: What `weights` returned.
            scenario: The one to act in.
            settings: Those of the training.

        Returns:
            A `Policy`.
        """

    @classmethod
    def other_tasks(cls, settings: SettingsType) -> tuple[str, ...]:
        """Those that it trains on beside its scenario."""
        return ()

    @classmethod
    def as_in_format_1(cls, settings: SettingsType, scenario: WorldSettings) -> SettingsType:
        """With what a run folder of that format was trained with, and did not store."""
        return settings


@dataclass(frozen=True)
class Training:
    """Where weights come from: all that their policy declares, be it a learner's or a folder's."""

    kind: type[Trained]
    scenarios: Sequence[WorldSettings]
    settings: Settings
    interface: str
    needs_wrappers: tuple[str, ...]
    wrapper_state: Saved
    steps: int | None
    bytes_uploaded: float | None
    input_files: Sequence[Mapping[str, str | None]] = ()  # their digests; by default those of now

    def declare_on(self, policy: Policy, weights: Tensors, used_in: WorldSettings) -> Policy:
        """Return the policy of these weights, as it is to act in `used_in`."""
        places = starmap(describe_scenario, zip_longest(self.scenarios, self.input_files))
        content = {n: x.detach().cpu().flatten().view(torch.uint8) for n, x in weights.items()}
        declare(
            policy,
            interface=self.interface,
            needs_wrappers=self.needs_wrappers,
            wrapper_state=self.wrapper_state,
            training_steps=self.steps,
            bytes_uploaded=self.bytes_uploaded,
            trained_on="; ".join(dict.fromkeys([*places, *self.kind.other_tasks(self.settings)])),
            training_id=training_id({name: x.numpy() for name, x in content.items()}),
        )
        meant = [used_in] if self.kind.adapts_actions else self.scenarios
        return keep_meaning(policy, meant, self.interface, used_in)


class Learner(Trained[SettingsType]):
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
    takes_discrete: ClassVar[bool] = True
    takes_continuous: ClassVar[bool] = True  # a Box, which may be a HybridSpace
    shares_weights: ClassVar[bool] = False  # its policy treats every row alike
    # Where the world has them, and the user has chosen no other.
    default_interface: ClassVar[str] = RAW
    default_reward: ClassVar[str | None] = None
    # Where a search on training drops moved it off the defaults, by the world's class of settings.
    tuned_settings: ClassVar[Tuned] = {}

    env: BatchEnv  # its own copy of what it was given, wrappers included

    def __init_subclass__(cls) -> None:
        """A user's learner becomes known by being imported, never by a file that names it."""
        super().__init_subclass__()
        if not is_ours(cls):
            add_learner(cls)
            cls.name = getattr(cls, "name", cls.__name__)

    def __init__(
        self, scenario: ScenarioLike, settings: SettingsType | None = None, seed: int = 0
    ) -> None:
        """`scenario` is anything that a front takes, such as a wrapped BatchEnv."""
        if isinstance(scenario, list | tuple):
            raise ValueError(
                f"{self.name} trains on one scenario; the reference learners take several"
            )
        self.scenario = scenario_of(scenario)
        env = scenario if isinstance(scenario, BatchEnv) else None
        if env and env.interface != RAW and not self.takes_interfaces:
            raise ValueError(
                f"{self.name} knows the world's own spaces only, not the interface "
                f"{env.interface!r}"
            )
        self._wrappers_at_first = save_state(env.wrappers() if env else ())
        self.settings = self.settings_type() if settings is None else settings
        self.world_seed = training_seed(seed)
        self.seed = int(seed)
        self.curve: list[CurveRow] = []

    @classmethod
    def settings_for(
        cls, task_or_scenario: Scenarios, anonymous: bool | None = None, **changes: object
    ) -> SettingsType:
        """Give the settings that `cv2x train` and the benchmark use.

        They are those tuned for the world, with as many epochs as its `training_steps` buy. A
        subclass of a learner, or of a world's settings, starts from those of what it extends.

        Args:
            task_or_scenario: Anything that `BatchEnv` takes. Of a list, the first counts.
            anonymous: Whether it will be judged on scrambled rows. By default as its task is.
            **changes: Settings of your own. The epochs follow them, unless they are among them.

        Returns:
            Settings of `settings_type`.

        Examples:
            >>> from cv2x_agents.reference import IPPO
            >>> IPPO.settings_for("light").epochs, IPPO.settings_for("light", num_envs=10).epochs
            (200, 400)
        """
        first = listed(task_or_scenario)[0]
        return cls.settings_type(**cls.changes_for(first, anonymous, changes))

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
        values = {**cls._tuned_for(scenario), **given}
        epochs = cls._budget_epochs(scenario, cls.settings_type(**values), anonymous)
        return values if epochs is None else {"epochs": epochs} | values

    @classmethod
    def _tuned_for(cls, scenario: WorldSettings) -> Mapping[str, object]:
        tables = (vars(kind).get("tuned_settings", {}) for kind in cls.__mro__)
        tuned = (one[world] for one in tables for world in type(scenario).__mro__ if world in one)
        return next(tuned, {})

    @classmethod
    def _budget_epochs(
        cls, scenario: WorldSettings, settings: SettingsType, anonymous: bool
    ) -> int | None:
        return cls.epochs_for(scenario.definition.training_steps, scenario, settings)

    @classmethod
    def defaults_for(cls, scenario: WorldSettings) -> tuple[str, dict[str, object]]:
        """Its default interface in this scenario, and the settings that it would change.

        It changes `continuous_power` if it needs the other kind of action, and `reward` unless
        the scenario names one.
        """
        changes: dict[str, object] = {}
        is_continuous = getattr(scenario, "continuous_power", None)
        if is_continuous and not cls.takes_continuous:
            changes["continuous_power"] = False
        elif is_continuous is False and not cls.takes_discrete:
            changes["continuous_power"] = True
        for reward in () if "reward" in scenario.changed() else cls._rewards_to_try(scenario):
            with contextlib.suppress(ValueError):  # This environment has no such reward.
                scenario.replace(reward=reward)
                changes["reward"] = reward
                break
        return cls.default_interface if scenario.space_layout() else RAW, changes

    @classmethod
    def _rewards_to_try(cls, scenario: WorldSettings) -> tuple[str, ...]:
        return (cls.default_reward,) if cls.default_reward else ()

    @classmethod
    def default_env(cls, scenario: ScenarioLike) -> BatchEnv:
        """A task or a scenario with `defaults_for` applied. A `BatchEnv` is taken as it is."""
        if isinstance(scenario, BatchEnv):
            return scenario
        settings = scenario_of(scenario)
        interface, changes = cls.defaults_for(settings)
        return BatchEnv(1, settings.replace(**changes), interface=interface)

    @classmethod
    def epochs_for(cls, steps: int, scenario: WorldSettings, settings: SettingsType) -> int | None:
        """The epochs that a budget of steps buys; None if its own default is to stand."""
        return None

    def training_envs(self) -> list[BatchEnv]:
        """`env`, and then that of each further scenario."""
        return [self.env]

    @property
    def epoch(self) -> int:
        """Epochs done so far."""
        return len(self.curve)

    @property
    def planned_epochs(self) -> int:
        """The setting `epochs`."""
        return vars(self.settings)["epochs"]

    def timed_by_epochs(self) -> str | None:
        """What in its training depends on the setting `epochs`, for warnings; None if nothing."""
        return "any schedule that it has"

    def learn(self, epochs: int | None = None) -> None:
        """Train, on one thread.

        Args:
            epochs: How many more. By default those that are left of `settings.epochs`.
        """
        left = self.planned_epochs - self.epoch
        if epochs and epochs > left and (schedule := self.timed_by_epochs()):
            warn(
                f"{self.name} learns past its epochs={self.planned_epochs}, which time {schedule}: "
                "raise that setting instead"
            )
        with one_thread():
            for _ in range(left if epochs is None else epochs):
                self.curve.append(self._train_epoch(np.random.default_rng([self.seed, self.epoch])))

    @abstractmethod
    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        """Return at least `steps` (subframes so far, over all worlds) and the main metrics."""

    def policy(self) -> Policy:
        """Freeze what has been learnt.

        Returns:
            A `Policy` that no longer explores, and that further training does not change.
        """
        weights, last = self.weights(), self.curve[-1] if self.curve else {}
        check_finite(f"the training of {self.name} has diverged", weights, is_ours(type(self)))
        acted = (self.env.interface, self.env.needed_wrappers(), self.wrapper_state())
        counts = (int(last.get("steps", 0)), last.get("bytes_uploaded"))
        scenarios = [self.scenario, *(env.scenario for env in self.training_envs()[1:])]
        training = Training(type(self), scenarios, self.settings, *acted, *counts)
        policy = self.policy_from(weights, self.scenario, self.settings)
        return training.declare_on(policy, weights, self.scenario)

    def wrapper_state(self) -> Saved:
        """What training has changed in the wrappers, such as a normaliser's statistics."""
        return save_state(self.env.wrappers(), since=self._wrappers_at_first)

    def first_wrapper_state(self) -> Saved:
        """Their state before any training, against which `wrapper_state` compares."""
        return self._wrappers_at_first

    def refuse_wrappers(self) -> None:
        """For a learner that makes its own inputs and rewards."""
        if self.env.wrappers():
            raise ValueError(
                f"{self.name} makes its own inputs and rewards, so a wrapper would be lost"
            )

    def count_actions(self, env: BatchEnv) -> int:
        """The size of the action space, which must be discrete."""
        if not isinstance(env.action_space, Discrete):
            hint = ": set continuous_power=false" * ("continuous_power" in vars(self.scenario))
            raise ValueError(f"{self.name} needs discrete actions, not {env.action_space}{hint}")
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


def listed(scenarios: Scenarios) -> list[ScenarioLike]:
    """One scenario or several, as a list."""
    if isinstance(scenarios, str) or not isinstance(scenarios, Sequence):
        return [scenarios]
    if not scenarios:
        raise ValueError("the list of scenarios to train on is empty")
    return list(scenarios)


def is_ours(kind: type) -> bool:
    """Whether this package defines the class."""
    return kind.__module__.startswith("cv2x_agents.")


def check_finite(problem: str, tensors: Tensors, refuses_infinity: bool) -> None:
    """Raise if any value is NaN. A user's own network may hold infinities, as in a mask."""
    for name, values in tensors.items():
        if (~values.isfinite() if refuses_infinity else values.isnan()).any():
            raise ValueError(f"{problem}: {name} is not finite")


def mean_metrics(env: BatchEnv, *more: str) -> CurveRow:
    """The curve's metrics, averaged over the worlds in which they are defined."""
    metrics, shown = env.metrics(), list(env.scenario.main_metrics())
    names = (ranking_metric(env.scenario, False), *shown[-2:], *more)
    columns = {name: metrics[name] for name in names}
    defined = {name: values[~np.isnan(values)] for name, values in columns.items()}
    return {name: float(x.mean()) if len(x) else np.nan for name, x in defined.items()}


def fitting_layout(env: BatchEnv) -> ResourceLayout | None:
    """The environment's resource layout, if it has one that describes its spaces."""
    layout, space = env.resource_layout, env.action_space
    if layout is None or layout.observation_size != env.observation_space.shape[0]:
        return None
    if isinstance(space, HybridSpace):  # which waits by its power
        return layout if space.num_choices == layout.num_resources * layout.options else None
    return layout if space == Discrete(layout.num_actions) else None


def required_layout(env: BatchEnv) -> ResourceLayout:
    """`fitting_layout`, for a network that cannot do without."""
    if layout := fitting_layout(env):
        return layout
    raise ValueError(
        'network="per-resource" needs the interface "per-resource" or "shortlist", '
        "and no wrapper that changes its spaces"
    )


def check_fit(
    what: str, trained: WorldSettings, given: WorldSettings, fields: tuple[str, ...]
) -> None:
    """Raise if weights trained on one scenario cannot act in another."""
    if trained.definition.id != given.definition.id:
        raise ValueError(
            f"{what} was trained on {trained.definition.id}, not {given.definition.id}"
        )
    before, now = scenario_values(trained, fields), scenario_values(given, fields)
    for field in fields:
        if before[field] != now[field]:
            raise ValueError(
                f"{what} was trained with {field}={before[field]}, "
                f"but this scenario has {field}={now[field]}"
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
