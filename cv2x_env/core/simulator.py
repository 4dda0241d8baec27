"""The base of every world's simulator: seeds, episodes, threads and the arrays handed out."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from . import draws
from .actions import ActionSpace, checked_actions
from .arrays import Array, Layout, layout_bytes, require_memory
from .frames import KEPT_FRAMES, Frame, FrameSource, Info, frame_layout
from .graph import Graph
from .parts import checked_output
from .scenario import WorldSettings
from .seeds import CONSECUTIVE, copy_seeds
from .settings import whole_number
from .threads import MAX_THREADS, default_threads

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Seed = int | Sequence[int] | None
Options = Mapping[str, object] | None
Snapshot = Any  # Each world has a dataclass of its own.
MAX_BATCH_BYTES = 8 << 30
_SPLITS = ("training", "evaluation")


class Recorder(Protocol):
    """Collects a row for each message of one episode."""

    def after_step(self, info: Info) -> None:
        """Note what the step just played did."""

    def columns(self) -> dict[str, Array]:
        """The rows as equally long arrays. `episode` holds the index of the world."""


class Viewer(Protocol):
    """Draws one world's snapshots."""

    def note(self, view: Snapshot) -> None:
        """Remember a step, without drawing."""

    def figure(self, view: Snapshot, caption: str = "") -> "Figure":
        """A new matplotlib figure, for print."""

    def image(self, view: Snapshot, caption: str = "") -> Array:
        """The same picture as RGB values (height, width, 3)."""


class Simulator(ABC):
    """The base of a world's simulator, which plays a batch of copies on one clock.

    Define `drop`, `play`, `observe` and `metrics`, on arrays that start with an axis of worlds.
    What they write is checked. A compiled simulator overrides `begin` and `advance` instead.

    Args:
        scenario: The world's settings.
        num_worlds: Copies in the batch.
        num_threads: For a simulator that splits the batch into `spans`.

    Attributes:
        info_keys: The names of the rows of `Frame.table`, which become the info.
        shared_info_keys: The names in `shared_info`, which a batch's info has too.
        clock: Steps since the vehicles were dropped.
        steps: Steps of the episode so far.
        is_evaluation: Whether the drops are those of evaluation, which training never meets.
    """

    info_keys: tuple[str, ...] = ()  # the rows of `Frame.table`
    shared_info_keys: tuple[str, ...] = ()
    # A checkpoint holds these of our own simulators, so those keep all other state in `arrays`.
    saved_attributes: tuple[str, ...] = (
        "clock", "steps", "seeds", "seeded", "is_evaluation", "episode", "keys", "arrays"
    )  # fmt: skip
    road_indices: Array | None = None  # in a mixed fleet, each agent's index on the road

    def __init__(
        self, scenario: WorldSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        self.scenario: Any = scenario  # a subclass declares its own type
        self.num_worlds = whole_number("num_envs", num_worlds, 1, 10**9)
        self.agents_shape = (self.num_worlds, scenario.num_own_agents)
        self.max_cycles: int = scenario.max_cycles
        self.clock = 0  # steps since the worlds were dropped
        self.steps = 0  # of the episode
        self.action_space: ActionSpace = scenario.action_space()
        self.observation_space = self._box(scenario.observation_size)
        sizes = (self.agents_shape[1], scenario.observation_size, scenario.num_actions)
        outputs = frame_layout(*sizes, len(self.info_keys))
        layout = self.layout()
        self.world_bytes = layout_bytes(layout) + KEPT_FRAMES * layout_bytes(outputs)
        self.world_bytes += self.step_bytes()
        self.check_memory(self.world_bytes)
        if num_threads is None:
            num_threads = default_threads(self.num_worlds * self.links_per_copy())
        threads = min(whole_number("num_threads", num_threads, 1, MAX_THREADS), self.num_worlds)
        self.spans = list(pairwise(self.num_worlds * i // threads for i in range(threads + 1)))
        self.keys = np.zeros(self.num_worlds, np.uint64)  # of each world's random draws
        self.arrays = {
            name: np.zeros((self.num_worlds, *shape), kind)
            for name, (shape, kind) in layout.items()
        }
        self._frames = FrameSource(outputs, self.num_worlds)
        self.seeds: Array | None = None
        self.seeded = False  # whether the last reset was given a seed
        self.is_evaluation = False
        self.episode = 0  # drops since the last seeded reset

    # What a world supplies

    def layout(self) -> Layout:
        """Arrays for `self.arrays`, by one world's shape. Their size is checked first."""
        return {}

    def step_bytes(self) -> int:
        """The memory that one copy needs within a step, beside its `layout`."""
        return 0

    def links_per_copy(self) -> int:
        """The work of a step, which decides the default number of threads."""
        return 0

    def drop(self) -> None:  # noqa: B027 (optional)
        """Start every copy anew, with new vehicles."""

    def begin_episode(self) -> None:  # noqa: B027 (optional)
        """Clear the totals that `metrics` reads."""

    def play(self, actions: Array, frame: Frame) -> None:
        """Take one step.

        Args:
            actions: (worlds, agents), already checked.
            frame: Fill its `rewards`, and its `table` if there are `info_keys`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define play")

    @abstractmethod
    def observe(self, frame: Frame) -> None:
        """Show the agents what they see now, and change nothing.

        Args:
            frame: Fill its `observations` and, unless every action is allowed, its `masks`.
        """

    @abstractmethod
    def metrics(self) -> dict[str, Array]:
        """Measure the episode so far.

        Returns:
            An array (worlds,) for each metric, with NaN where there is nothing to average.
        """

    def begin(self, frame: Frame, new_worlds: bool) -> None:
        """Start an episode, with a new drop if `new_worlds`, and fill its first `frame`."""
        if new_worlds:
            self.drop()
        self.begin_episode()
        frame.table[...] = frame.rewards[...] = 0
        self._observe_checked(frame)

    def advance(self, actions: Array, frame: Frame) -> None:
        """Play the step that ends at `self.clock` with these `actions`, and fill its `frame`."""
        frame.table[...] = frame.rewards[...] = 0
        self.play(actions, frame)
        checked_output(f"{type(self).__name__}.play, for the rewards,", frame.rewards, None)
        self._observe_checked(frame)

    # What a world may supply

    @property
    def state_space(self) -> Box:
        """The space of one world's `state()`."""
        return self._box(self.agents_shape[1] * self.scenario.observation_size)

    def _box(self, size: int) -> Box:
        low, high = self.scenario.observation_bounds
        return Box(low, high, (size,), np.float32)

    def state(self) -> Array:
        """For centralised critics; by default all observations end to end."""
        return self.state_from(self.observations())

    def state_from(self, observations: Array) -> Array:
        """Override this in place of `state`, and an episode's end need not observe twice.

        Args:
            observations: The present ones, (worlds, agents, size).

        Returns:
            float32 (worlds, state size).
        """
        return observations.reshape(self.num_worlds, -1).copy()

    def snapshot(self) -> Snapshot:
        """A privileged copy of every world, with a method `world(index)`."""
        raise self._lacks("snapshot")

    def graph(self) -> Graph:
        """Find the agents in radio range of each other. Define it to allow communicating policies.

        Returns:
            A `Graph`, most easily from `Graph.in_range`.
        """
        raise self._lacks("graph")

    def viewer(self) -> Viewer:
        """Something that draws this world's snapshots."""
        raise self._lacks("picture")

    def recorder(self) -> Recorder:
        """Something that records the episode that has just begun."""
        raise self._lacks("records")

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        """Measure some of the agents alone. Define it, and a mixed fleet has each side's metrics.

        Args:
            agents: bool (worlds, agents).

        Returns:
            Those of `metrics` that it can; by default none.
        """
        return {}

    def time_series(self, info: Info) -> dict[str, Array]:
        """Say what `cv2x plot` draws against time.

        Args:
            info: That of the step just played.

        Returns:
            An array (worlds, agents) under each axis label; by default none.
        """
        return {}

    def shared_info(self) -> dict[str, Array]:
        """New arrays of the last step whose second axis is not the agents, such as the uplinks."""
        return {}

    def set_controls(self, controls: Array) -> None:
        """Choose the link model's controls for the coming step alone.

        Args:
            controls: (worlds, agents) or (worlds, agents, size), already checked.
        """
        raise self._lacks("controls")

    def set_active(self, agent: int, active: bool, world: int | None = None) -> None:
        """Make an `agent` `active` or not, in one `world` of the batch or else in all."""
        raise self._lacks("set_active")

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """Try the coming step without each agent in turn.

        Args:
            actions: (worlds, agents), already checked.

        Returns:
            The SINRs and the rates, as `BatchEnv.leave_one_out` describes them.
        """
        raise self._lacks("leave_one_out")

    # What the layers above it call

    @property
    def finished(self) -> bool:
        """Whether the episode has reached `max_cycles`."""
        return self.steps >= self.max_cycles

    def look(self) -> Frame:
        """The present observations and masks, again. The rest of the frame means nothing."""
        frame = self._frames.new()
        frame.observations[...], frame.masks[...] = 0, 1
        self.observe(frame)
        return frame

    def observations(self) -> Array:
        """What the agents see now, again."""
        return self.look().observations

    def generators(self, purpose: int = 0) -> list[np.random.Generator]:
        """Make random generators that no action and no other copy can disturb.

        Args:
            purpose: Give each kind of draw in a step a number of its own.

        Returns:
            One for each copy, which depends on its seed, the clock and `purpose` alone.
        """
        return [draws.generator(key, purpose, self.clock) for key in self.keys]

    def reset(self, seed: Seed = None, options: Options = None) -> Frame:
        """Start an episode.

        Args:
            seed: One, or one for each world. It makes a new drop, as does any reset of
                `world="fresh"`.
            options: As for `BatchEnv.reset`.

        Returns:
            The episode's first frame.
        """
        options = options or {}
        split = options.get("split")
        fixed = vars(self.scenario)
        if named := [name for name in options if name in fixed or name in ("interface", "state")]:
            raise ValueError(
                f"reset(options=...) cannot change {', '.join(named)}: settings are fixed, "
                "so give them when the environment is made"
            )
        if split is not None and (split not in _SPLITS or seed is None):
            raise ValueError(f"options['split'] needs a seed and one of {_SPLITS}, not {split!r}")
        if isinstance(seed, list | tuple) and seed.count(None) == len(seed) == self.num_worlds:
            seed = None
        if seed is not None or self.seeds is None:
            first = secrets.randbits(63) if seed is None else seed
            self.seeds = copy_seeds(first, self.num_worlds, bool(options.get(CONSECUTIVE)))
            self.is_evaluation = split == "evaluation"
            self.episode = 0
            new_worlds = True
        else:
            new_worlds = self.scenario.world == "fresh"
            self.episode += new_worlds
        if new_worlds:
            draws.key_worlds(self.seeds, int(self.is_evaluation), self.episode, self.keys)
            self.clock = 0
        self.steps, self.seeded = 0, seed is not None
        frame = self._frames.new()
        self.begin(frame, new_worlds)
        return frame

    def step(self, actions: ArrayLike) -> Frame:
        """Play one step. Bad input raises before anything changes.

        Args:
            actions: (worlds, agents).

        Returns:
            The step's frame.
        """
        self.require_running()
        return self.step_checked(
            checked_actions("actions", actions, self.action_space, self.agents_shape)
        )

    def step_checked(self, actions: Array) -> Frame:
        """As `step`, for an API that has itself checked the episode and the actions."""
        self.clock += 1
        self.steps += 1
        frame = self._frames.new()
        self.advance(actions, frame)
        return frame

    def require_running(self) -> None:
        """Raise unless a step may be taken."""
        if self.seeds is None or self.steps >= self.max_cycles:
            self.require_reset("step")
            raise RuntimeError("the episode has ended: call reset() before step()")

    def require_reset(self, method: str) -> None:
        """Raise if there is no drop yet for that method to look at."""
        if self.seeds is None:
            raise RuntimeError(f"call reset() before {method}()")

    def _observe_checked(self, frame: Frame) -> None:
        frame.observations[...], frame.masks[...] = 0, 1
        self.observe(frame)
        label = f"{type(self).__name__}.observe"
        checked_output(label, frame.observations, None, self.scenario.observation_bounds)

    def _lacks(self, what: str) -> Exception:
        return UnsupportedError(f"{self.scenario.definition.id} has no {what}")

    def check_memory(self, world_bytes: int) -> None:
        """Raise if a batch whose worlds each take this much memory is too large."""
        what = f"num_envs={self.num_worlds:,} worlds of this scenario"
        remedy = "use fewer worlds or agents"
        require_memory(self.num_worlds * world_bytes, what, remedy, MAX_BATCH_BYTES)


class UnsupportedError(NotImplementedError, ValueError):
    """This world, or this adapter, cannot do what was asked."""
