"""What run folders, the benchmark and the command line ask of a learner."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import starmap, zip_longest
from typing import ClassVar, Generic, TypeVar

import numpy as np
from gymnasium.spaces import Discrete

from cv2x_env import TASKS, BatchEnv, Policy, Scenario, Task, WorldSettings, training_seed
from cv2x_env.benchmark.identity import describe_scenario
from cv2x_env.benchmark.task_rules import ranking_metric
from cv2x_env.benchmark.tracks import TRACKS
from cv2x_env.core.arrays import require_memory
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.parts import check_present, part_name
from cv2x_env.core.policy import declare
from cv2x_env.core.registry import matching_task
from cv2x_env.core.settings import Settings
from cv2x_env.envs.api import ScenarioLike, scenario_of
from cv2x_env.envs.meaning import keep_meaning
from cv2x_env.envs.saved_state import Saved, save_state
from cv2x_env.interfaces.simulator import RAW
from cv2x_env.roads.settings import traces_of

from ..catalogue import add_learner
from .checksums import training_id
from .tensors import Tensors, check_finite, seeded_torch
from .threads import one_thread

with needs_extra("agents"):
    import torch

CurveRow = dict[str, float]
Tuned = Mapping[type[WorldSettings], Mapping[str, object]]
TunedByTrack = Mapping[str, Mapping[str, object]]
Scenarios = ScenarioLike | Sequence[ScenarioLike]
SettingsType = TypeVar("SettingsType", bound=Settings)

# A weight takes 20 bytes with its gradient, Adam's two moments and its target network's value.
# Writing a checkpoint copies most of those.
BYTES_PER_WEIGHT = 48


class Trained(ABC, Generic[SettingsType]):
    """The base of every class that can build a policy from a run folder's weights."""

    name: ClassVar[str]
    settings_type: type[SettingsType]
    # These settings must be as in training, like those in the scenario's own `shape_fields`.
    shape_fields: ClassVar[tuple[str, ...]] = ()
    # It is False for a class that makes its own inputs and rewards.
    takes_interfaces: ClassVar[bool] = True
    fits_any_size: ClassVar[bool] = False
    # If it is True, `policy_from` takes the meaning of the actions from the scenario that it is
    # given.
    adapts_actions: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: SettingsType
    ) -> Policy:
        """Build a policy from stored weights.

        Args:
            weights: The tensors that the method `weights` returned.
            scenario: The scenario in which the policy will act.
            settings: The settings with which it was trained.

        Returns:
            A `Policy`.
        """

    @classmethod
    def other_tasks(cls, settings: SettingsType) -> tuple[str, ...]:
        """Name the tasks that it trains on in addition to its scenario."""
        return ()

    @classmethod
    def declare_training(
        cls,
        policy: Policy,
        weights: Tensors,
        settings: SettingsType,
        scenarios: Sequence[WorldSettings],
        interface: str,
        used_in: WorldSettings,
        input_files: Sequence[Mapping[str, str | None]] = (),
    ) -> Policy:
        """Record on a policy how it was trained, and return it ready to act in `used_in`.

        `input_files` has the digests of each scenario's files. By default the files are read now.
        """
        places = starmap(describe_scenario, zip_longest(scenarios, input_files))
        rewards = (getattr(one, "reward", "") for one in scenarios if cls.takes_interfaces)
        names = (reward if isinstance(reward, str) else part_name(reward) for reward in rewards)
        content = {n: x.detach().cpu().flatten().view(torch.uint8) for n, x in weights.items()}
        declare(
            policy,
            interface=interface,
            reward="; ".join(dict.fromkeys(names)) or None,
            trained_on="; ".join(dict.fromkeys([*places, *cls.other_tasks(settings)])),
            training_traces=traces_of(scenarios),
            training_drops=[key for one in scenarios for key in one.fixed_drops()],
            training_id=training_id({name: x.numpy() for name, x in content.items()}),
        )
        return keep_meaning(
            policy, [used_in] if cls.adapts_actions else scenarios, interface, used_in
        )


class Learner(Trained[SettingsType]):
    """The base of everything that `cv2x train` trains.

    All its randomness follows from the seed and the epoch, so a run can resume exactly. A subclass
    sets `settings_type`, a dataclass with a field `epochs`, and `env`. It defines
    `_train_epoch(rng)`, which returns a row of the curve with at least `steps`, and `weights`,
    `policy_from`, `training_state` and `restore`.

    Args:
        scenario: Anything that `BatchEnv` takes. If it is a `BatchEnv`, the learner trains through
            its interface and wrappers.
        settings: An object of `settings_type`. By default every setting has its default value.
        seed: The seed of the run. Different seeds share no episode.

    Attributes:
        curve: A dict of figures for each epoch so far.
        first_wrapper_state: The state of its wrappers before any training.
    """

    # If the user names no scenario, `cv2x train` takes `default_task`. Without one, it takes the
    # environment's default settings, with `default_world` as the setting `world`.
    default_world: ClassVar[str] = "fresh"
    default_task: ClassVar[str | None] = None
    takes_discrete: ClassVar[bool] = True
    takes_continuous: ClassVar[bool] = True  # Continuous actions are a Box or a HybridSpace.
    # If it is True, one set of weights can train on a list of scenarios.
    takes_several_scenarios: ClassVar[bool] = False
    shares_weights: ClassVar[bool] = False  # If it is True, the policy treats all agents alike.
    # These two apply if the environment offers them and the user has chosen no others.
    default_interface: ClassVar[str] = RAW
    default_reward: ClassVar[str | None] = None
    # These are the settings that a search on training drops has changed from their defaults. The
    # key is the class of an environment's settings.
    tuned_settings: ClassVar[Tuned] = {}
    # These further changes apply at the crossroad, under the interface and reward of a track.
    track_settings: ClassVar[TunedByTrack] = {}

    env: BatchEnv  # This is the learner's own copy of the environment, with its wrappers.

    def __init_subclass__(cls) -> None:
        """Register a user's learner as it is imported. A stored file never causes an import."""
        super().__init_subclass__()
        if not is_ours(cls):
            add_learner(cls)
            # A user's subclass must not inherit the name of a built-in learner.
            cls.name = vars(cls).get("name", cls.__name__)

    def __init__(
        self, scenario: ScenarioLike, settings: SettingsType | None = None, seed: int = 0
    ) -> None:
        self.scenario = self._one_scenario(scenario)
        env = scenario if isinstance(scenario, BatchEnv) else None
        if env and env.interface != RAW and not self.takes_interfaces:
            raise ValueError(
                f"{self.name} knows the environment's own spaces only, not the interface "
                f"{env.interface!r}"
            )
        self.first_wrapper_state = save_state(env.wrappers() if env else ())
        self.settings = self.settings_type() if settings is None else settings
        self.drop_seed = training_seed(seed)
        self.seed = int(seed)
        self.curve: list[CurveRow] = []

    @classmethod
    def _one_scenario(cls, scenario: ScenarioLike) -> WorldSettings:
        if isinstance(scenario, list | tuple):
            raise ValueError(
                f"{cls.name} trains on one scenario; the reference learners take several"
            )
        return scenario_of(scenario)

    @classmethod
    def settings_for(
        cls, task_or_scenario: Scenarios, anonymous: bool | None = None, **changes: object
    ) -> SettingsType:
        """Give the settings that `cv2x train` and the benchmark use.

        These are the settings that were tuned for the environment, with as many epochs as fit into
        its `training_steps`. At the crossroad they also depend on the interface and the reward. A
        subclass of a learner, or of an environment's settings, gets the tuned settings of the class
        that it extends.

        Args:
            task_or_scenario: Anything that `BatchEnv` takes. The scenarios of a list share the
                budget, and the first gives the tuned settings.
            anonymous: Whether the evaluation will shuffle the agents. By default the task decides.
            **changes: Settings of your own. Unless they include `epochs`, the number of epochs is
                worked out with them applied.

        Returns:
            Settings of `settings_type`.

        Examples:
            >>> from cv2x_agents.reference import IPPO
            >>> IPPO.settings_for("light").epochs, IPPO.settings_for("light", num_envs=10).epochs
            (200, 400)
        """
        sources = listed(task_or_scenario)
        scenarios = list(map(scenario_of, sources))
        if anonymous is None:
            named = TASKS.get(sources[0]) if isinstance(sources[0], str) else sources[0]
            task = named if isinstance(named, Task) else matching_task(scenarios[0])
            anonymous = bool(task and task.anonymous)
        tuned = dict(cls._tuned_for(scenarios[0]))
        if isinstance(scenarios[0], Scenario):
            tuned |= cls._tuned_for_track(cls._like_track(sources[0]), scenarios[0])
        settings = cls.settings_type(**{**tuned, **changes})
        epochs = cls._budget_epochs(scenarios, settings, anonymous)
        if epochs and "epochs" not in settings.given():
            return settings.replace(epochs=epochs)
        return settings

    @classmethod
    def _tuned_for(cls, scenario: WorldSettings) -> Mapping[str, object]:
        tables = (vars(kind).get("tuned_settings", {}) for kind in cls.__mro__)
        tuned = (one[kind] for one in tables for kind in type(scenario).__mro__ if kind in one)
        return next(tuned, {})

    @classmethod
    def _like_track(cls, source: ScenarioLike) -> str:
        """Name the track whose tuned settings suit this scenario.

        Any reward in the raw interface counts as the track `raw`.
        """
        scenario = scenario_of(source)
        interface, changes = (
            (source.interface, {}) if isinstance(source, BatchEnv) else cls.defaults_for(scenario)
        )
        aids = (interface, changes.get("reward", vars(scenario)["reward"]))
        names = (name for name, track in TRACKS.items() if (track.interface, track.reward) == aids)
        return next(names, interface)

    @classmethod
    def _tuned_for_track(cls, track: str, scenario: WorldSettings) -> Mapping[str, object]:
        return cls.track_settings.get(track, {})

    @classmethod
    def _budget_epochs(
        cls, scenarios: Sequence[WorldSettings], settings: SettingsType, anonymous: bool
    ) -> int | None:
        """Count the epochs that fit into the environment's budget. None keeps the default count."""
        return None

    @classmethod
    def planned_steps(
        cls, scenarios: Sequence[WorldSettings], settings: SettingsType
    ) -> int | None:
        """Count the steps that a training will take, for `--dry-run`.

        Args:
            scenarios: The scenarios that it will train on.
            settings: Its settings.

        Returns:
            The steps over all copies, or by default None for an unknown number.
        """
        return None

    @classmethod
    def defaults_for(cls, scenario: WorldSettings) -> tuple[str, dict[str, object]]:
        """Return its default interface in this scenario, and its changes to the scenario.

        It changes `continuous_power` if it needs the other kind of action, and `reward` unless
        the scenario names one.
        """
        changes: dict[str, object] = {}
        is_continuous = getattr(scenario, "continuous_power", None)
        if is_continuous and not cls.takes_continuous:
            changes["continuous_power"] = False
        elif is_continuous is False and not cls.takes_discrete:
            changes["continuous_power"] = True
        for reward in () if scenario.names_reward else cls._rewards_to_try(scenario):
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
        """Make a `BatchEnv` with `defaults_for` applied. A `BatchEnv` is returned as it is."""
        if isinstance(scenario, BatchEnv):
            return scenario
        settings = cls._one_scenario(scenario)
        interface, changes = cls.defaults_for(settings)
        return BatchEnv(1, settings.replace(**changes), interface=interface)

    def training_envs(self) -> list[BatchEnv]:
        """Return `env`, followed by the environment of each further scenario."""
        return [self.env]

    @property
    def epoch(self) -> int:
        """The number of epochs that it has trained for."""
        return len(self.curve)

    @property
    def planned_epochs(self) -> int:
        """The value of the setting `epochs`."""
        return vars(self.settings)["epochs"]

    def timed_by_epochs(self) -> str | None:
        """Name the schedule that depends on the setting `epochs`, or return None if none does.

        Only a learner without such a schedule may learn past its planned epochs, or be resumed with
        another number of epochs.
        """
        return "any schedule that it has (if it has none, let its timed_by_epochs return None)"

    def learn(self, epochs: int | None = None) -> None:
        """Train, on one thread.

        Args:
            epochs: How many more epochs to train for. By default it trains until it has done
                `settings.epochs`.

        Raises:
            ValueError: If it would go past `settings.epochs`, and a schedule depends on that
                setting.
        """
        left = self.planned_epochs - self.epoch
        if epochs and epochs > left and (schedule := self.timed_by_epochs()):
            raise ValueError(
                f"{self.name} cannot learn past its epochs={self.planned_epochs}, which set the "
                f"pace of {schedule}: make a learner with epochs={self.epoch + epochs}"
            )
        with one_thread():
            for _ in range(left if epochs is None else epochs):
                with seeded_torch(hash((self.seed, self.epoch))):
                    rng = np.random.default_rng([self.seed, self.epoch])
                    self.curve.append(self._train_epoch(rng))

    def check_memory(self, needed_bytes: Mapping[str, float]) -> None:
        """Refuse settings that cannot fit in memory. Call it before anything large is made.

        Args:
            needed_bytes: For each setting's name, the bytes of memory that grow with that setting.
        """
        name = max(needed_bytes, key=needed_bytes.__getitem__)
        remedy = f"lower {name}={getattr(self.settings, name)}, or train fewer agents"
        require_memory(sum(needed_bytes.values()), self.name, remedy)

    @abstractmethod
    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        """Train for one epoch, and return its row of the curve.

        The row has at least the main metrics and `steps`, which counts the steps so far over all
        copies.
        """

    def policy(self) -> Policy:
        """Return the policy that has been learnt so far.

        Returns:
            A `Policy` that no longer explores, and that further training does not change.
        """
        weights = self.weights()
        check_finite(f"the training of {self.name} has diverged", weights, is_ours(type(self)))
        last = self.curve[-1] if self.curve else {}
        policy = declare(
            self.policy_from(weights, self.scenario, self.settings),
            needs_wrappers=self.env.needed_wrappers(),
            wrapper_state=self.wrapper_state(),
            training_steps=int(last.get("steps", 0)),
            bytes_uploaded=last.get("bytes_uploaded"),
        )
        scenarios = [self.scenario, *(env.scenario for env in self.training_envs()[1:])]
        return self.declare_training(
            policy, weights, self.settings, scenarios, self.env.interface, self.scenario
        )

    def wrapper_state(self) -> Saved:
        """Return what training has changed in the wrappers, such as a normaliser's statistics."""
        return save_state(self.env.wrappers(), since=self.first_wrapper_state)

    def refuse_wrappers(self) -> None:
        """Raise if there are wrappers. A learner that makes its own inputs and rewards calls it."""
        if self.env.wrappers():
            raise ValueError(
                f"{self.name} makes its own inputs and rewards, so a wrapper would be lost"
            )

    def count_actions(self, env: BatchEnv) -> int:
        """Return the number of actions, or raise a ValueError if they are not discrete."""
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
        """Gather all that is needed, apart from the curve, to resume the training exactly.

        Returns:
            Tensors by name.
        """

    @abstractmethod
    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        """Bring a new learner to the state that another learner had.

        Args:
            state: What the other learner's `training_state` returned.
            curve: The other learner's curve.
        """


def listed(scenarios: Scenarios) -> list[ScenarioLike]:
    """Return one scenario or a sequence of them as a list."""
    if isinstance(scenarios, str) or not isinstance(scenarios, Sequence):
        return [scenarios]
    if not scenarios:
        raise ValueError("the list of scenarios to train on is empty")
    return list(scenarios)


def is_ours(kind: type) -> bool:
    """Return whether this package defines the class."""
    return kind.__module__.startswith("cv2x_agents.")


def mean_metrics(env: BatchEnv, *more: str) -> CurveRow:
    """Return the curve's metrics, each averaged over the copies in which it is defined."""
    metrics = env.metrics()
    names = (ranking_metric(env.scenario, False), *list(env.scenario.main_metrics())[-2:], *more)
    defined = {name: metrics[name][~np.isnan(metrics[name])] for name in names}
    return {name: float(x.mean()) if len(x) else np.nan for name, x in defined.items()}


def with_parts(settings: SettingsType, **parts: object) -> SettingsType:
    """Put the user's functions and objects into the settings, leaving out any that is None.

    It raises if the settings still name one that a run folder could store only by its name.
    """
    settings = settings.replace(**{name: x for name, x in parts.items() if x is not None})
    check_present(*settings.parts().values())
    return settings
