"""Many worlds as arrays of shape (worlds, agents, ...), for MARL code."""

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

Wrapper = Any  # A `BatchWrapper`, whose module imports this one.


class BatchEnv(Api, Layer):
    """Many copies of a scenario that step together, as arrays of shape (worlds, agents, ...).

    The defaults are the world's paper's, from which a plain network learns next to nothing. To
    learn, pass `interface="shortlist"` and `reward="difference"`.

    Args:
        num_envs: How many copies. That is the length of the first axis, `worlds`.
        scenario: A task's name such as "dense", an environment id, settings such as a `Scenario`,
            the path of a TOML file, or a `BatchEnv` whose settings, interface and wrappers are
            copied. By default the default world as it comes.
        autoreset: Whether the step that ends an episode also starts the next.
        num_threads: By default all cores, once the batch is large enough to gain by them.
        render_mode: "rgb_array" or "human", for `render()`.
        interface: What agents see and pick: "raw" (the default), "per-resource" or "shortlist".
        **settings: Changes to the scenario, such as `reward="difference"`; `cv2x settings` lists
            them. Also `state`, which chooses what `state()` gives: "full" (the default with "raw"),
            "compact" (the default otherwise), or None. For a mixed fleet, `others` and `share`.

    Attributes:
        observation_space: Of one agent.
        action_space: Of one agent.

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
        """The copies in the batch: the length of the axis `worlds`."""
        return self.simulator.num_worlds

    @property
    def num_agents(self) -> int:
        """The agents in each copy: the length of the axis `agents`."""
        return self.simulator.agents_shape[1]

    @property
    def unwrapped(self) -> "BatchEnv":
        """The innermost environment."""
        return self

    def reset(self, seed: Seed = None, options: Options = None) -> Start:
        """Start an episode in every copy.

        Args:
            seed: Copy 0 gets this seed, and the others get seeds so far from it that two batches
                share no drop; or give a list with one for each. A seed always drops new vehicles.
            options: With a seed, `{"split": "evaluation"}` takes drops that training never meets,
                and `{"consecutive_seeds": True}` gives copy i the seed plus i. `evaluate` sets
                both. A setting among the options is refused.

        Returns:
            The observations, float32 (worlds, agents, size), and the info: `action_mask`, int8
                (worlds, agents, actions), and an array (worlds, agents) under each of the world's
                own keys. On the grid, `uplink_sinr` and `uplink_rate_mbps` are (worlds, uplinks).
        """
        start = self.layer_below.reset(seed, options)
        self._show()
        return start

    def step(self, actions: ArrayLike) -> Transition:
        """Play one step in every copy.

        Args:
            actions: Whole numbers (worlds, agents); for continuous actions (worlds, agents, size),
                which are clipped to their bounds.

        Returns:
            Observations, rewards, terminated, truncated and info. The middle three are (worlds,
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
        """Try the coming step with each agent silenced in turn, on the same fading. Nothing
        advances.

        It looks ahead at the fading, so it is for assigning credit in training, and not for acting.

        Args:
            actions: As for `step`.

        Returns:
            The faded SINR (linear) and the rate (bit/s/Hz), each (worlds, agents + 1, senders). Row
                k is without agent k, and the last row is with all. The senders are the agents, and
                then the uplink's users.

        Raises:
            ValueError: In a world that does not offer it.
        """
        return self.layer_below.leave_one_out(self._checked(actions))

    def set_controls(self, controls: ArrayLike) -> None:
        """Set a link model's controls for the coming step alone, as `WithControls` does.

        Args:
            controls: Whole numbers (worlds, agents) for a `Discrete`. For a `Box`, (worlds, agents,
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
        """All whose state a replay of the world cannot bring back, for `save_state`."""
        own = [*self.wrappers(), *self.scenario.unmixed().parts().values()]
        objects = [*own, *filter(None, [interface_in(self)])]
        if own and isinstance(self.simulator, MixedFleet):
            objects += self.simulator.stateful_parts()
        return objects and [*objects, self.simulator]

    def needed_wrappers(self) -> tuple[str, ...]:
        """The names of those without which a policy trained here would act wrongly."""
        return tuple(type(one).__name__ for one in self.wrappers() if not one.changes_only_rewards)

    def reward_wrappers(self) -> tuple[str, ...]:
        """The names of those that have a reward of their own."""
        return tuple(type(one).__name__ for one in self.wrappers() if one.changes_rewards)

    def check_fits(self, interface: str) -> None:
        """Raise unless this environment's wrappers can stand on that interface."""
        for wrapper in split_at_interface(self.wrappers())[1]:
            fits_any = wrapper.changes_only_rewards or wrapper.adds_controls
            if interface != self.interface and not fits_any:
                raise ValueError(
                    f"the wrapper {type(wrapper).__name__} was made for the interface "
                    f"{self.interface!r}, not for {interface!r}: give the interface to the "
                    "BatchEnv inside it, or give the wrapper below_interface = True"
                )

    def around(self, inner: "BatchEnv") -> "BatchEnv":
        """Copies of this environment's wrappers, with all that they have learnt, round another."""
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
    """Above users' wrappers, whose own `reset` and `step` may return any type."""

    def reset(self, seed: Seed, options: Options) -> Start:
        observations, info = self.layer_below.reset(seed, options)
        return np.asarray(observations, np.float32), info

    def step(self, actions: Array) -> Transition:
        observations, rewards, *rest = self.layer_below.step(actions)
        return np.asarray(observations, np.float32), np.asarray(rewards, np.float32), *rest  # type: ignore[return-value]


def batch_on(layer: Layer) -> BatchEnv:
    """A batch without autoreset on a stack that exists, for wrappers to wrap."""
    batch = BatchEnv.__new__(BatchEnv)
    batch.stand_on(layer)
    batch.autoreset = False
    batch.render_mode = None
    return batch


def copied_onto(batch: BatchEnv, wrappers: Sequence[Wrapper]) -> BatchEnv:
    """Copies of the wrappers, innermost first, round the batch."""
    for wrapper in wrappers:
        batch = wrapper.copy_onto(batch)
    return batch


def split_at_interface(
    wrappers: Sequence[Wrapper],
) -> tuple[Sequence[Wrapper], Sequence[Wrapper]]:
    """Those that stand below an interface, with all inside them, and then the rest.

    An interface takes only the environment's own actions, so `WithControls` moves above it.
    """
    count = max((at + 1 for at, one in enumerate(wrappers) if one.below_interface), default=0)
    below = [one for one in wrappers[:count] if not one.adds_controls]
    return below, [*(one for one in wrappers[:count] if one.adds_controls), *wrappers[count:]]
