"""Many worlds as arrays of shape (worlds, agents, ...), for MARL code."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from ..core.actions import checked_actions
from ..core.arrays import Array
from ..core.frames import Info
from ..core.layer import Layer, Options, PassThrough, Seed, Start, Transition, layers_from
from ..interfaces.simulator import Interface
from .front import Front, ScenarioLike, new_layers
from .mixed import MixedFleet
from .withheld import Withheld

if TYPE_CHECKING:
    from .wrappers import BatchWrapper


class BatchEnv(Front, PassThrough):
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

    num_pairs = num_agents

    @property
    def unwrapped(self) -> "BatchEnv":
        """The innermost environment."""
        return self

    def reset(self, seed: Seed = None, options: Options = None) -> Start:
        """Start an episode in every copy.

        Args:
            seed: Copy i gets `seed + i`; or give a list with one for each. A seed always drops new
                vehicles. For independent runs use `training_seed`.
            options: With a seed, `{"split": "evaluation"}` takes the draws that `evaluate` uses.

        Returns:
            The observations, float32 (worlds, agents, size), and the info: `action_mask`, int8
                (worlds, agents, actions), and an array (worlds, agents) under each of the world's
                own keys.
        """
        start = self.layer_below.reset_layer(seed, options)
        self._show()
        return start

    def step(self, actions: ArrayLike) -> Transition:
        """Play one step in every copy.

        Args:
            actions: Whole numbers (worlds, agents); for continuous actions (worlds, agents, size).

        Returns:
            Observations, rewards, terminated, truncated and info. The middle three are (worlds,
                agents), and nothing ever terminates. After an autoreset the observations and masks
                are the next episode's, and the info also has `final_observation`,
                `final_action_mask`, `final_state` and `final_metrics`. All arrays are yours to keep
                or change.

        Raises:
            ValueError: If an action is out of range or the shape is wrong. Nothing has changed
                then.
            RuntimeError: Outside an episode.
        """
        observations, rewards, terminated, truncated, info = self._step_once(actions)
        if self.autoreset and truncated[0, 0]:
            info |= self._final(observations, info["action_mask"])
            observations, first = self.reset()
            info["action_mask"] = first["action_mask"]
        return observations, rewards, terminated, truncated, info

    def _step_once(self, actions: ArrayLike) -> Transition:
        transition = self.layer_below.step_layer(self._checked(actions))
        if self.render_mode == "human":
            self.render()
        return transition

    def _checked(self, actions: ArrayLike) -> Array:
        simulator = self.simulator
        simulator.require_running()
        return checked_actions("actions", actions, self.action_space, simulator.agents_shape)

    def _final(self, observations: Array, masks: Array) -> Info:
        """What an autoreset would otherwise lose."""
        final: Info = {"final_observation": observations, "final_action_mask": masks}
        simulator = self.simulator
        if simulator.global_state.kind:
            # Observing again would slow short episodes by a tenth.
            is_bare = self.layer_below is simulator and type(self).state is BatchEnv.state
            state = simulator.global_state(simulator, observations) if is_bare else self.state()
            final["final_state"] = state
        return final | {"final_metrics": self.metrics()}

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

    # As a layer, under a wrapper or another API

    def as_layer(self) -> Layer:
        return self

    def reset_layer(self, seed: Seed, options: Options) -> Start:
        observations, info = self.reset(seed, options)
        return np.asarray(observations, np.float32), info

    def step_layer(self, actions: ArrayLike) -> Transition:
        if type(self).step is BatchEnv.step and "step" not in self.__dict__:
            return self._step_once(actions)
        # A user's own `step` calls ours, which must leave the reset to the API on top.
        autoreset, self.autoreset = self.autoreset, False
        try:
            observations, rewards, terminated, truncated, info = self.step(actions)
        finally:
            self.autoreset = autoreset
        rewards = rewards if isinstance(rewards, Withheld) else np.asarray(rewards, np.float32)
        return np.asarray(observations, np.float32), rewards, terminated, truncated, info

    def chosen_state_space(self) -> Box:
        return self.state_space

    def wrappers(self) -> list["BatchWrapper"]:
        """The wrappers that act here, innermost first."""
        inner = (one for one in layers_from(self.layer_below) if isinstance(one, BatchEnv))
        return next((one.wrappers() for one in inner), [])

    def stateful_parts(self) -> list[object]:
        """All whose state a replay of the world cannot bring back, for `save_state`."""
        interfaces = [one for one in layers_from(self) if isinstance(one, Interface)]
        parts, simulator = self.scenario.unmixed().parts().values(), self.simulator
        objects = [*self.wrappers(), *parts, *interfaces]
        if isinstance(simulator, MixedFleet) and len(objects) > len(interfaces):
            objects += simulator.stateful_parts()
        return objects and [*objects, simulator]

    def needed_wrappers(self) -> tuple[str, ...]:
        """The names of those without which a policy trained here would act wrongly."""
        return tuple(type(one).__name__ for one in self.wrappers() if not one.changes_only_rewards)

    def check_fits(self, interface: str) -> None:
        """Raise unless this environment's wrappers can stand on that interface."""
        for wrapper in split_at_interface(self.wrappers())[1]:
            if interface != self.interface and not wrapper.changes_only_rewards:
                raise ValueError(
                    f"the wrapper {type(wrapper).__name__} was made for the interface "
                    f"{self.interface!r}, not for {interface!r}: give the interface to the "
                    "BatchEnv inside it, or give the wrapper below_interface = True"
                )

    def around(self, inner: "BatchEnv") -> "BatchEnv":
        """Copies of this environment's wrappers, with all that they have learnt, round another."""
        self.check_fits(inner.interface)
        below, above = split_at_interface(self.wrappers())
        interface = next((x for x in layers_from(inner) if isinstance(x, Interface)), None)
        if interface is None or not below:
            return copied_onto(inner, [*below, *above])
        interface.stand_on(copied_onto(batch_on(interface.layer_below), below))
        return copied_onto(inner, above)

    def copy_layers(
        self, num_envs: int, num_threads: int | None, settings: dict[str, object]
    ) -> Layer:
        if settings.get("interface") in (None, self.interface):
            state = self.simulator.global_state.kind
            settings = {"state": state} | settings | {"interface": self.interface}
        bare = batch_on(new_layers(self.scenario, num_envs, num_threads, settings))
        top = self.around(bare)
        return bare.layer_below if top is bare else top


def batch_on(layer: Layer) -> BatchEnv:
    """A batch without autoreset on a stack that exists, for wrappers to wrap."""
    batch = BatchEnv.__new__(BatchEnv)
    batch.stand_on(layer)
    batch.autoreset, batch.render_mode = False, None
    return batch


def copied_onto(batch: BatchEnv, wrappers: Sequence["BatchWrapper"]) -> BatchEnv:
    """Copies of the wrappers, innermost first, round the batch."""
    for wrapper in wrappers:
        batch = wrapper.copy_onto(batch)
    return batch


def split_at_interface(
    wrappers: Sequence["BatchWrapper"],
) -> tuple[Sequence["BatchWrapper"], Sequence["BatchWrapper"]]:
    """Those that stand below an interface, with all inside them, and then the rest."""
    below = max((at + 1 for at, one in enumerate(wrappers) if one.below_interface), default=0)
    return wrappers[:below], wrappers[below:]
