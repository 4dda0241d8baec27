"""What run folders, the benchmark and the command line ask of a learner."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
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
from cv2x_env.core.parts import PartError, check_present, part_name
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
from .threads import one_thread

with needs_extra("agents"):
    import torch

Tensors = dict[str, torch.Tensor]
CurveRow = dict[str, float]
Tuned = Mapping[type[WorldSettings], Mapping[str, object]]
TunedByTrack = Mapping[str, Mapping[str, object]]
Scenarios = ScenarioLike | Sequence[ScenarioLike]
SettingsType = TypeVar("SettingsType", bound=Settings)

# A weight, its gradient, two moments and a target take 20 bytes, and a checkpoint copies most.
BYTES_PER_WEIGHT = 48


class Trained(ABC, Generic[SettingsType]):
    """What a run folder's weights belong to."""

    name: ClassVar[str]
    settings_type: type[SettingsType]
    shape_fields: ClassVar[tuple[str, ...]] = ()  # beside the scenario's own
    takes_interfaces: ClassVar[bool] = True  # False if it makes its own inputs and rewards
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
        """Tell a policy where its weights come from, and return it as it is to act in `used_in`.

        `input_files` has the digests of each scenario's files; by default those of now.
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
        scenario: Anything that `BatchEnv` takes. A `BatchEnv` brings its interface and wrappers.
        settings: Of `settings_type`; by default its defaults.
        seed: Numbers the run. Different seeds share no episode.

    Attributes:
        curve: A dict of figures for each epoch so far.
        first_wrapper_state: The state of its wrappers before any training.
    """

    default_world: ClassVar[str] = "fresh"  # when the user names no scenario
    default_task: ClassVar[str | None] = None  # in place of that world's default settings
    takes_discrete: ClassVar[bool] = True
    takes_continuous: ClassVar[bool] = True  # a Box, which may be a HybridSpace
    takes_several_scenarios: ClassVar[bool] = False  # as a list, for one set of weights
    shares_weights: ClassVar[bool] = False  # its policy treats every row alike
    # Where the world has them, and the user has chosen no other.
    default_interface: ClassVar[str] = RAW
    default_reward: ClassVar[str | None] = None
    # Where a search on training drops moved it off the defaults, by the world's class of settings.
    tuned_settings: ClassVar[Tuned] = {}
    # Further changes at the crossroad, for the interface and reward of a benchmark's track.
    track_settings: ClassVar[TunedByTrack] = {}

    env: BatchEnv  # its own copy of what it was given, wrappers included

    def __init_subclass__(cls) -> None:
        """A user's learner becomes known by being imported, never by a file that names it."""
        super().__init_subclass__()
        if not is_ours(cls):
            add_learner(cls)
            cls.name = vars(cls).get("name", cls.__name__)  # A variant is not taken for ours.

    def __init__(
        self, scenario: ScenarioLike, settings: SettingsType | None = None, seed: int = 0
    ) -> None:
        """`scenario` is anything that a front takes, such as a wrapped BatchEnv."""
        self.scenario = self._one_scenario(scenario)
        env = scenario if isinstance(scenario, BatchEnv) else None
        if env and env.interface != RAW and not self.takes_interfaces:
            raise ValueError(
                f"{self.name} knows the world's own spaces only, not the interface "
                f"{env.interface!r}"
            )
        self.first_wrapper_state = save_state(env.wrappers() if env else ())
        self.settings = self.settings_type() if settings is None else settings
        self.world_seed = training_seed(seed)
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

        They are those tuned for the environment, with as many epochs as its `training_steps` buy.
        At the crossroad they also follow the interface and the reward. A subclass of a learner, or
        of an environment's settings, starts from those of what it extends.

        Args:
            task_or_scenario: Anything that `BatchEnv` takes. The scenarios of a list share the
                budget, and the first gives the tuned settings.
            anonymous: Whether it will be judged on scrambled rows. By default as its task is.
            **changes: Settings of your own. The epochs follow them, unless they are among them.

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
        tuned = (one[world] for one in tables for world in type(scenario).__mro__ if world in one)
        return next(tuned, {})

    @classmethod
    def _like_track(cls, source: ScenarioLike) -> str:
        """Name the track whose settings suit it. In the raw spaces any reward counts as `raw`'s."""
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
        """Count the epochs that the environment's budget buys; None keeps its own default."""
        return None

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
        """A task or a scenario with `defaults_for` applied. A `BatchEnv` is taken as it is."""
        if isinstance(scenario, BatchEnv):
            return scenario
        settings = cls._one_scenario(scenario)
        interface, changes = cls.defaults_for(settings)
        return BatchEnv(1, settings.replace(**changes), interface=interface)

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
        """Name what in its training depends on the setting `epochs`; None if nothing does.

        Only a learner without such a schedule may learn past its epochs, or resume with others.
        """
        return "any schedule that it has (if it has none, let its timed_by_epochs return None)"

    def learn(self, epochs: int | None = None) -> None:
        """Train, on one thread.

        Args:
            epochs: How many more. By default those that are left of `settings.epochs`.

        Raises:
            ValueError: If they pass `settings.epochs`, and that setting times a schedule.
        """
        left = self.planned_epochs - self.epoch
        if epochs and epochs > left and (schedule := self.timed_by_epochs()):
            raise ValueError(
                f"{self.name} cannot learn past its epochs={self.planned_epochs}, which time "
                f"{schedule}: make a learner with epochs={self.epoch + epochs}"
            )
        with one_thread():
            for _ in range(left if epochs is None else epochs):
                with seeded_torch(hash((self.seed, self.epoch))):
                    rng = np.random.default_rng([self.seed, self.epoch])
                    self.curve.append(self._train_epoch(rng))

    def check_memory(self, needed_bytes: Mapping[str, float]) -> None:
        """Refuse settings that cannot fit in memory. Call it before anything large is made.

        Args:
            needed_bytes: For each setting, the size of what grows with it.
        """
        name = max(needed_bytes, key=needed_bytes.__getitem__)
        remedy = f"lower {name}={getattr(self.settings, name)}, or train fewer agents"
        require_memory(sum(needed_bytes.values()), self.name, remedy)

    @abstractmethod
    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        """Return at least `steps` (subframes so far, over all worlds) and the main metrics."""

    def policy(self) -> Policy:
        """Freeze what has been learnt.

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
        """What training has changed in the wrappers, such as a normaliser's statistics."""
        return save_state(self.env.wrappers(), since=self.first_wrapper_state)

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
    metrics = env.metrics()
    names = (ranking_metric(env.scenario, False), *list(env.scenario.main_metrics())[-2:], *more)
    defined = {name: metrics[name][~np.isnan(metrics[name])] for name in names}
    return {name: float(x.mean()) if len(x) else np.nan for name, x in defined.items()}


def with_parts(settings: SettingsType, **parts: object) -> SettingsType:
    """Put in those of the user's parts that are given, and check that none is only a name."""
    settings = settings.replace(**{name: x for name, x in parts.items() if x is not None})
    check_present(*settings.parts().values())
    return settings


@contextlib.contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's own draws within the block, and leave those outside it as they were."""
    with torch.random.fork_rng(devices=()):
        torch.default_generator.manual_seed(seed)
        yield


def check_same_start(owner: str, now: Saved, first: Saved, last: Saved) -> None:
    """Refuse to resume with an edited argument, which the stored state would override.

    Args:
        owner: The name of a wrapper or a strategy.
        now: Its attributes as it is given now.
        first: Those that the run began with.
        last: Those at the checkpoint. An array that training has changed may have begun at random.
    """
    for name, value in first.items():
        is_learnt = isinstance(value, dict) and last.get(name) != value
        if not is_learnt and now.get(name, value) != value:
            raise PartError(
                f"cannot resume with another {owner}.{name}: the run began with {value!r:.40}, "
                f"not {now[name]!r:.40}. Pass the same again, or train into another folder"
            )


def with_prefix(prefix: str, tensors: Mapping[str, torch.Tensor]) -> Tensors:
    """Copy tensors under longer names, so that several groups can share a checkpoint."""
    return {f"{prefix}.{name}": values.clone() for name, values in tensors.items()}


def without_prefix(prefix: str, state: Tensors) -> Tensors:
    """Undo `with_prefix`. Other names in `state` are left out."""
    start = f"{prefix}."
    return {n.removeprefix(start): x.clone() for n, x in state.items() if n.startswith(start)}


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
    for key, value in without_prefix("adam", state).items():
        index, name = key.split(".")
        moments.setdefault(int(index), {})[name] = value
    optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
