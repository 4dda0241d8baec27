"""The base of all simulators, which handles seeds, episodes, threads and the returned arrays."""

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
Snapshot = Any  # Each environment has a dataclass of its own.
MAX_BATCH_BYTES = 8 << 30
_SPLITS = ("training", "evaluation")


class Recorder(Protocol):
    """Collects a row for each message of one episode."""

    def after_step(self, info: Info) -> None:
        """Note what the step just played did."""

    def columns(self) -> dict[str, Array]:
        """Return the rows as equally long arrays. `episode` holds the index of the copy."""


class Viewer(Protocol):
    """Draws the snapshots of one copy."""

    def note(self, view: Snapshot) -> None:
        """Remember a step, without drawing."""

    def figure(self, view: Snapshot, caption: str = "") -> "Figure":
        """Draw a snapshot as a new matplotlib figure, for print."""

    def image(self, view: Snapshot, caption: str = "") -> Array:
        """Draw a snapshot as RGB values (height, width, 3)."""


class Simulator(ABC):
    """The base of an environment's simulator, which plays a batch of copies on one clock.

    Define `drop`, `play`, `observe` and `metrics`, on arrays whose first axis is the copies. The
    observations and rewards that they write are checked. A compiled simulator overrides `begin` and
    `advance` instead.

    Args:
        scenario: The environment's settings.
        num_worlds: The number of copies in the batch.
        num_threads: The number of threads, for a simulator that splits the batch into `spans`.

    Attributes:
        info_keys: The names of the rows of `Frame.table`, which become the info.
        shared_info_keys: The names in `shared_info`, which a batch's info has too.
        clock: The number of steps since the drop was made.
        steps: The number of steps in the episode so far.
        is_evaluation: Whether the drops are those of evaluation, which training never meets.
    """

    info_keys: tuple[str, ...] = ()
    shared_info_keys: tuple[str, ...] = ()
    # A checkpoint holds only these attributes of our own simulators, so those simulators keep all
    # their other state in `arrays`.
    saved_attributes: tuple[str, ...] = (
        "clock", "steps", "seeds", "seeded", "is_evaluation", "episode", "keys", "arrays"
    )  # fmt: skip
    road_indices: Array | None = None  # In a mixed fleet, this is each agent's index on the road.

    def __init__(
        self, scenario: WorldSettings, num_worlds: int, num_threads: int | None = None
    ) -> None:
        self.scenario: Any = scenario  # A subclass declares its own type.
        self.num_worlds = whole_number("num_envs", num_worlds, 1, 10**9)
        self.agents_shape = (self.num_worlds, scenario.num_own_agents)
        self.max_cycles: int = scenario.max_cycles
        self.clock = 0
        self.steps = 0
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
        # All of a copy's random draws follow from its key.
        self.keys = np.zeros(self.num_worlds, np.uint64)
        self.arrays = {
            name: np.zeros((self.num_worlds, *shape), kind)
            for name, (shape, kind) in layout.items()
        }
        self._frames = FrameSource(outputs, self.num_worlds)
        self.seeds: Array | None = None
        self.seeded = False  # This says whether the last reset was given a seed.
        self.is_evaluation = False
        self.episode = 0  # This counts the drops since the last seeded reset.

    # What an environment supplies

    def layout(self) -> Layout:
        """Declare the arrays of `self.arrays`, each by its shape for one copy and its type.

        Their total size is checked before they are made.
        """
        return {}

    def step_bytes(self) -> int:
        """The memory that one copy needs within a step, beside its `layout`."""
        return 0

    def links_per_copy(self) -> int:
        """Count the radio links in one copy, which sets the default number of threads."""
        return 0

    def drop(self) -> None:  # noqa: B027 (optional)
        """Start every copy anew, with new vehicles."""

    def begin_episode(self) -> None:  # noqa: B027 (optional)
        """Clear the totals that `metrics` reads."""

    def play(self, actions: Array, frame: Frame) -> None:
        """Take one step.

        Args:
            actions: (copies, agents), already checked.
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
            An array (copies,) for each metric, with NaN where there is nothing to average.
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

    # What an environment may supply

    @property
    def state_space(self) -> Box:
        """The space of one copy's `state()`."""
        return self._box(self.agents_shape[1] * self.scenario.observation_size)

    def _box(self, size: int) -> Box:
        low, high = self.scenario.observation_bounds
        return Box(low, high, (size,), np.float32)

    def state(self) -> Array:
        """Return the state for centralized critics, by default all observations end to end."""
        return self.state_from(self.observations())

    def state_from(self, observations: Array) -> Array:
        """Build the state from the observations.

        If you override this method instead of `state`, the last step of an episode does not have to
        observe twice.

        Args:
            observations: The present observations, (copies, agents, size).

        Returns:
            float32 (copies, state size).
        """
        return observations.reshape(self.num_worlds, -1).copy()

    def snapshot(self) -> Snapshot:
        """Return the true state of all copies, in an object whose `world(index)` selects one."""
        raise self._lacks("snapshot")

    def graph(self) -> Graph:
        """Find the agents in radio range of each other. Define it to allow communicating policies.

        Returns:
            A `Graph`, most easily from `Graph.in_range`.
        """
        raise self._lacks("graph")

    def viewer(self) -> Viewer:
        """Make a viewer, which draws this environment's snapshots."""
        raise self._lacks("picture")

    def recorder(self) -> Recorder:
        """Make a recorder for the episode that has just begun."""
        raise self._lacks("records")

    def metrics_of(self, agents: Array) -> dict[str, Array]:
        """Measure only some of the agents. Define it to get each side's metrics in a mixed fleet.

        Args:
            agents: bool (copies, agents), true for the agents to measure.

        Returns:
            The metrics that can be measured for those agents. By default there are none.
        """
        return {}

    def time_series(self, info: Info) -> dict[str, Array]:
        """Say what `cv2x plot` draws against time.

        Args:
            info: The info of the step just played.

        Returns:
            An array (copies, agents) under each axis label; by default none.
        """
        return {}

    def shared_info(self) -> dict[str, Array]:
        """Return new arrays of the last step's values that are not per agent, such as uplinks'."""
        return {}

    def set_controls(self, controls: Array) -> None:
        """Choose the link model's controls for the coming step alone.

        Args:
            controls: (copies, agents) or (copies, agents, size), already checked.
        """
        raise self._lacks("controls")

    def set_active(self, agent: int, active: bool, world: int | None = None) -> None:
        """Make an `agent` `active` or not, in the copy with the index `world` or else in all."""
        raise self._lacks("set_active")

    def leave_one_out(self, actions: Array) -> tuple[Array, Array]:
        """Try the coming step without each agent in turn.

        Args:
            actions: (copies, agents), already checked.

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
        """Observe again, without a step. Only the frame's observations and masks are filled."""
        frame = self._frames.new()
        frame.observations[...], frame.masks[...] = 0, 1
        self.observe(frame)
        return frame

    def observations(self) -> Array:
        """Return the present observations again, without a step."""
        return self.look().observations

    def generators(self, purpose: int = 0) -> list[np.random.Generator]:
        """Make random generators that no action and no other copy can disturb.

        Args:
            purpose: Give each kind of draw in a step a number of its own.

        Returns:
            One generator for each copy, which depends only on its seed, the clock and `purpose`.
        """
        return [draws.generator(key, purpose, self.clock) for key in self.keys]

    def reset(self, seed: Seed = None, options: Options = None) -> Frame:
        """Start an episode.

        Args:
            seed: One seed for the batch, or one for each copy. A seed always makes a new drop. With
                `world="fresh"`, so does a reset without a seed.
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
            is_new_drop = True
        else:
            is_new_drop = self.scenario.world == "fresh"
            self.episode += is_new_drop
        if is_new_drop:
            draws.key_drops(self.seeds, int(self.is_evaluation), self.episode, self.keys)
            self.clock = 0
        self.steps = 0
        self.seeded = seed is not None
        frame = self._frames.new()
        self.begin(frame, is_new_drop)
        return frame

    def step(self, actions: ArrayLike) -> Frame:
        """Play one step. Bad input raises before anything changes.

        Args:
            actions: One action for each agent, (copies, agents).

        Returns:
            The step's frame.
        """
        self.require_running()
        return self.step_checked(
            checked_actions("actions", actions, self.action_space, self.agents_shape)
        )

    def step_checked(self, actions: Array) -> Frame:
        """Play one step for an API that has already checked the episode and the actions."""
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
        """Raise if the batch is too large when each copy takes `world_bytes` of memory."""
        what = f"num_envs={self.num_worlds:,} copies of this scenario"
        remedy = "use fewer copies or agents"
        require_memory(self.num_worlds * world_bytes, what, remedy, MAX_BATCH_BYTES)


class UnsupportedError(NotImplementedError, ValueError):
    """This environment or this adapter cannot do what was asked."""
