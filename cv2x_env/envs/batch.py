"""Many worlds as arrays of shape (worlds, agents, ...), for MARL code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.simulator import Seed, SimulatorProxy
from ..interfaces.simulator import RAW
from ..moved import CountsPairs
from .front import BatchFront, ScenarioLike
from .stacked import StackSimulator


class BatchEnv(BatchFront, CountsPairs):
    """Many copies of a scenario that step together, as arrays of shape (worlds, agents, ...).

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
            "compact" (the default otherwise), or None.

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
        self.observation_space = self.simulator.observation_space
        self.action_space: Any = self.simulator.action_space
        self.autoreset = autoreset

    @property
    def num_envs(self) -> int:
        """The copies in the batch: the length of the axis `worlds`."""
        return self.simulator.num_worlds

    @property
    def num_agents(self) -> int:
        """The agents in each copy: the length of the axis `agents`."""
        return self.scenario.num_agents

    @property
    def unwrapped(self) -> "BatchEnv":
        """The innermost environment."""
        return self

    def reset(
        self, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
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
        frame = self.simulator.reset(seed, options)
        self._show()
        return frame.observations, frame.info(self.simulator.info_keys)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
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
        simulator = self.simulator
        frame = simulator.step(actions)
        self._show()
        observations, finished = frame.observations, simulator.finished
        info: dict[str, Any] = frame.info(simulator.info_keys)
        if finished and self.autoreset:
            info |= self._final(observations, frame.masks)
            observations, info["action_mask"], _, _ = simulator.reset()
        shape = frame.rewards.shape
        return observations, frame.rewards, np.zeros(shape, bool), np.full(shape, finished), info

    def _final(self, observations: Array, masks: Array) -> dict[str, Any]:
        """What an autoreset would otherwise lose."""
        final = {"final_observation": observations, "final_action_mask": masks}
        if self.simulator.global_state.kind:
            final["final_state"] = self._final_state(observations)
        return final | {"final_metrics": self.metrics()}

    def _final_state(self, observations: Array) -> Array:
        simulator = self.simulator
        if self.wrappers() or self.interface != RAW:
            return self.state()
        simulator.at_hand = observations  # observing again would slow short episodes by a tenth
        try:
            return self.state()
        finally:
            simulator.at_hand = None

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
        return self.simulator.leave_one_out(self.simulator.checked(actions))

    def wrappers(self) -> list[Any]:
        """The wrappers that act here, innermost first."""
        stack = getattr(self.simulator, "stack", None)
        return [] if stack is None else stack.wrappers()

    def stateful_parts(self) -> list[object]:
        """All whose state a replay of the world cannot bring back, for `save_state`."""
        objects: list[object] = [*self.wrappers(), *self.scenario.parts().values()]
        if not objects and self.interface == RAW:
            return []
        simulator: object = self.simulator
        while isinstance(simulator, SimulatorProxy):
            objects.append(simulator)
            simulator = simulator.inner
        return [*objects, simulator]

    def needed_wrappers(self) -> tuple[str, ...]:
        """The names of those without which a policy trained here would act wrongly."""
        return tuple(type(one).__name__ for one in self.wrappers() if not one.changes_only_rewards)

    def check_fits(self, interface: str) -> None:
        """Raise unless this environment's wrappers can stand on that interface."""
        if interface != self.interface and (needed := self.needed_wrappers()):
            raise ValueError(
                f"the wrapper {needed[0]} was made for the interface {self.interface!r}, not for "
                f"{interface!r}: give the interface to the BatchEnv inside it"
            )

    def around(self, inner: "BatchEnv") -> "BatchEnv":
        """Copies of this environment's wrappers, with all that they have learnt, round another."""
        self.check_fits(inner.interface)
        for wrapper in self.wrappers():
            inner = wrapper.copy_onto(inner)
        return inner

    def copy_simulator(self, num_envs: int, num_threads: int | None, settings: Any) -> Any:
        """For a front that is given this environment as its scenario."""
        if settings.get("interface") in (None, self.interface):
            state = self.simulator.global_state.kind
            settings = {"state": state} | settings | {"interface": self.interface}
        bare = BatchEnv(
            num_envs, self.scenario, autoreset=False, num_threads=num_threads, **settings
        )
        return StackSimulator(self.around(bare)) if self.wrappers() else bare.simulator
