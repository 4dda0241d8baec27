"""Many copies of a scenario as arrays of shape (copies, agents, ...), for MARL code."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import Layer, Options, Seed, Start, Transition, layers_from
from ..interfaces.simulator import Interface, interface_in
from .api import Api, ScenarioLike, new_layers
from .mixed import MixedFleet
from .simulator_layer import SimulatorLayer

Wrapper = Any  # This stands for `BatchWrapper`, whose module imports this one.


class BatchEnv(Api, Layer):
    """Many copies of a scenario that step together, as arrays of shape (copies, agents, ...).

    The default environment is as its paper describes it, from which a plain network learns next
    to nothing. To learn, pass `interface="shortlist"` and `reward="difference"`.

    Args:
        num_envs: The number of copies, which is the length of every array's first axis.
        scenario: A task's name such as "dense", an environment id, settings such as a `Scenario`,
            the path of a TOML file, or a `BatchEnv` whose settings, interface and wrappers are
            copied. The default is `Scenario()`.
        autoreset: Whether the step that ends an episode also starts the next.
        num_threads: The number of threads. By default it uses all cores, once the batch is large
            enough to gain from them.
        render_mode: "rgb_array" or "human", for `render()`.
        interface: What agents see and pick: "raw" (the default), "per-resource" or "shortlist".
        **settings: Changes to the scenario, such as `reward="difference"`; `cv2x settings` lists
            them. Also `state`, which chooses what `state()` gives: "full" (the default with "raw"),
            "compact" (the default otherwise), or None. For a mixed fleet, `others` and `share`.

    Attributes:
        observation_space: The space of one agent's observation.
        action_space: The space of one agent's action.

    Raises:
        ValueError: If a setting is unknown or out of range, or the batch would need over 8 GiB.

    Examples:
        >>> env = cv2x_env.BatchEnv(4, "light")
        >>> observations, info = env.reset(seed=0)
        >>> observations, rewards, terminated, truncated, info = env.step(np.zeros((4, 10), int))
        >>> observations.shape, rewards.shape, info["action_mask"].shape
        ((4, 10, 34), (4, 10), (4, 10, 80))
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        autoreset: bool = True,
        num_threads: int | None = None,
        render_mode: str | None = None,
        interface: str | None = None,
        **settings: object,
    ) -> None:
        self._open(
            scenario, settings | {"interface": interface}, render_mode, num_envs, num_threads
        )
        self.autoreset = autoreset

    @property
    def num_envs(self) -> int:
        """The number of copies in the batch, which is the length of the arrays' first axis."""
        return self.simulator.num_worlds

    @property
    def num_agents(self) -> int:
        """The number of agents in each copy, which is the length of the arrays' second axis."""
        return self.simulator.agents_shape[1]

    @property
    def unwrapped(self) -> "BatchEnv":
        """The innermost environment."""
        return self

    def reset(self, seed: Seed = None, options: Options = None) -> Start:
        """Start an episode in every copy.

        Args:
            seed: Copy 0 gets this seed, and the others get seeds so far from it that two batches
                share no drop. You may also give a list with one seed for each copy. A seed always
                makes a new drop.
            options: With a seed, `{"split": "evaluation"}` takes drops that training never meets,
                and `{"consecutive_seeds": True}` gives copy i the seed plus i. `evaluate` sets
                both. A setting among the options is refused.

        Returns:
            The observations, float32 (copies, agents, size), and the info. The info holds
                `action_mask`, int8 (copies, agents, actions), and an array (copies, agents) under
                each of the environment's own keys. On the grid, `uplink_sinr` and
                `uplink_rate_mbps` are (copies, uplinks).
        """
        start = self.layer_below.reset(seed, options)
        self._show()
        return start

    def step(self, actions: ArrayLike) -> Transition:
        """Play one step in every copy.

        Args:
            actions: Whole numbers (copies, agents); for continuous actions (copies, agents, size),
                which are clipped to their bounds.

        Returns:
            Observations, rewards, terminated, truncated and info. The middle three are (copies,
                agents), and nothing ever terminates. After an autoreset the observations and masks
                are the next episode's, and the info also has `final_observation`,
                `final_action_mask`, `final_state` and `final_metrics`. All arrays are yours to keep
                or change.

        Raises:
            ValueError: If a discrete action is out of range, a continuous one is not finite, or the
                shape is wrong. Nothing has changed then.
            RuntimeError: Outside an episode.
        """
        transition = self.layer_below.step(self._checked(actions))
        if self.render_mode == "human":
            self.render()
        return self._autoreset(*transition) if self.autoreset else transition

    def _checked(self, actions: ArrayLike) -> Array:
        simulator = self.simulator
        simulator.require_running()
        return checked_actions("actions", actions, self.action_space, simulator.agents_shape)

    def _autoreset(
        self, observations: Array, rewards: Array, terminated: Array, truncated: Array, info: Info
    ) -> Transition:
        """If the episode has ended, start the next, and keep in the info what would be lost."""
        if truncated[0, 0]:
            info["final_observation"] = observations
            info["final_action_mask"] = info["action_mask"]
            if self.state_kind:
                # Observing again would slow short episodes by a tenth.
                below = self.layer_below
                is_bare = isinstance(below, SimulatorLayer)
                info["final_state"] = below.state(observations) if is_bare else self.state()  # type: ignore[call-arg]
            info["final_metrics"] = self.metrics()
            observations, first = self.reset()
            info["action_mask"] = first["action_mask"]
        return observations, rewards, terminated, truncated, info

    def leave_one_out(self, actions: ArrayLike) -> tuple[Array, Array]:
        """Try the coming step with each agent silenced in turn, on the same fading.

        The environment does not advance. The result reveals the coming fading, so use it to assign
        credit in training, and not to choose actions.

        Args:
            actions: As for `step`.

        Returns:
            The faded SINR (linear) and the rate (bit/s/Hz), each (copies, agents + 1, senders). Row
                k is without agent k, and the last row is with all. The senders are the agents, and
                then the uplink's users.

        Raises:
            ValueError: If the environment does not offer this method.
        """
        return self.layer_below.leave_one_out(self._checked(actions))

    def set_controls(self, controls: ArrayLike) -> None:
        """Set a link model's controls for the coming step alone, as `WithControls` does.

        Args:
            controls: Whole numbers (copies, agents) for a `Discrete`. For a `Box`, (copies, agents,
                size), which are clipped to its bounds.

        Raises:
            ValueError: If the scenario has no controls, or these do not fit their space.
        """
        space = self.scenario.control_space
        if space is None:
            raise ValueError("set_controls needs a scenario whose link_model has controls")
        shape = self.simulator.agents_shape
        self.layer_below.set_controls(checked_actions("controls", controls, space, shape))

    def wrappers(self) -> list[Wrapper]:
        """The wrappers that act here, innermost first."""
        batches = [one for one in layers_from(self) if isinstance(one, BatchEnv)]
        return [one for one in reversed(batches) if one.unwrapped is not one]

    def stateful_parts(self) -> list[object]:
        """List the objects whose state a replay of the drop cannot restore, for `save_state`."""
        own = [*self.wrappers(), *self.scenario.unmixed().parts().values()]
        objects = [*own, *filter(None, [interface_in(self)])]
        if own and isinstance(self.simulator, MixedFleet):
            objects += self.simulator.stateful_parts()
        return objects and [*objects, self.simulator]

    def needed_wrappers(self) -> tuple[str, ...]:
        """Name the wrappers without which a policy that was trained here would act wrongly."""
        return tuple(type(one).__name__ for one in self.wrappers() if not one.changes_only_rewards)

    def reward_wrappers(self) -> tuple[str, ...]:
        """Name the wrappers that have a reward of their own."""
        return tuple(type(one).__name__ for one in self.wrappers() if one.changes_rewards)

    def check_fits(self, interface: str) -> None:
        """Raise unless this environment's wrappers also work on top of that interface."""
        for wrapper in split_at_interface(self.wrappers())[1]:
            fits_any = wrapper.changes_only_rewards or wrapper.adds_controls
            if interface != self.interface and not fits_any:
                raise ValueError(
                    f"the wrapper {type(wrapper).__name__} was made for the interface "
                    f"{self.interface!r}, not for {interface!r}: give the interface to the "
                    "BatchEnv inside it, or give the wrapper below_interface = True"
                )

    def around(self, inner: "BatchEnv") -> "BatchEnv":
        """Wrap `inner` in copies of this environment's wrappers, with all that they have learnt."""
        self.check_fits(inner.interface)
        below, above = split_at_interface(self.wrappers())
        interface = interface_in(inner)
        if interface is None or not below:
            return copied_onto(inner, self.wrappers())
        wrapped = copied_onto(batch_on(interface.layer_below), below)
        inner.stand_on(Interface(wrapped, inner.interface, inner.simulator.road_indices))
        return copied_onto(inner, above)

    def copy_layers(
        self, num_envs: int, num_threads: int | None, settings: dict[str, object]
    ) -> Layer:
        if settings.get("interface") in (None, self.interface):
            settings = {"state": self.state_kind} | settings | {"interface": self.interface}
        bare = batch_on(new_layers(self.scenario, num_envs, num_threads, settings))
        return _Float32(self.around(bare)) if self.wrappers() else bare.layer_below


class _Float32(Layer):
    """Converts to float32 the output of users' wrappers, whose `step` may return any type."""

    def reset(self, seed: Seed, options: Options) -> Start:
        observations, info = self.layer_below.reset(seed, options)
        return np.asarray(observations, np.float32), info

    def step(self, actions: Array) -> Transition:
        observations, rewards, *rest = self.layer_below.step(actions)
        return np.asarray(observations, np.float32), np.asarray(rewards, np.float32), *rest  # type: ignore[return-value]


def batch_on(layer: Layer) -> BatchEnv:
    """Put a batch without autoreset on an existing stack, so that wrappers can wrap it."""
    batch = BatchEnv.__new__(BatchEnv)
    batch.stand_on(layer)
    batch.autoreset = False
    batch.render_mode = None
    return batch


def copied_onto(batch: BatchEnv, wrappers: Sequence[Wrapper]) -> BatchEnv:
    """Wrap the batch in copies of these wrappers, innermost first."""
    for wrapper in wrappers:
        batch = wrapper.copy_onto(batch)
    return batch


def split_at_interface(
    wrappers: Sequence[Wrapper],
) -> tuple[Sequence[Wrapper], Sequence[Wrapper]]:
    """Split the wrappers into those that go below an interface and those that go above it.

    A wrapper inside one that goes below the interface goes below it too. The exception is
    `WithControls`, which moves above, because an interface takes only the environment's own
    actions.
    """
    count = max((at + 1 for at, one in enumerate(wrappers) if one.below_interface), default=0)
    below = [one for one in wrappers[:count] if not one.adds_controls]
    return below, [*(one for one in wrappers[:count] if one.adds_controls), *wrappers[count:]]
