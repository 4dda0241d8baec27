"""Many worlds as arrays of shape (worlds, agents, ...), for MARL code."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.simulator import Seed
from ..interfaces.simulator import RAW
from ..moved import CountsPairs
from .front import BatchFront, ScenarioLike
from .stacked import StackSimulator


class BatchEnv(BatchFront, CountsPairs):
    """`num_envs` worlds that step together. World i of a batch seeded s is the world of seed s + i.

    With `autoreset`, the step that ends the episode returns the next one's first observations and
    masks, and its info also has `final_observation`, `final_action_mask`, `final_state` and
    `final_metrics`. The spaces are those of one agent. Given another BatchEnv as its scenario, it
    copies that one's settings, interface and wrappers.

    Beside the world's settings, it and every other front take:
        interface: "raw" (the default), "per-resource" or "shortlist".
        state: What `state()` gives: "full" (the default with "raw"), "compact" (the default with
            the other interfaces), or None for nothing.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        autoreset: bool = True,
        num_threads: int | None = None,
        render_mode: str | None = None,
        **settings: Any,
    ) -> None:
        self._open(scenario, settings, render_mode, num_envs, num_threads)
        self.observation_space = self.simulator.observation_space
        self.action_space: Any = self.simulator.action_space
        self.autoreset = autoreset

    @property
    def num_envs(self) -> int:
        """Worlds in the batch."""
        return self.simulator.num_worlds

    @property
    def num_agents(self) -> int:
        """Agents in each world."""
        return self.scenario.num_agents

    @property
    def unwrapped(self) -> "BatchEnv":
        """The innermost environment."""
        return self

    def reset(
        self, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Return observations (worlds, agents, size) and info arrays (worlds, agents, ...)."""
        frame = self.simulator.reset(seed, options)
        self._show()
        return frame.observations, frame.info(self.simulator.info_keys)

    def step(self, actions: ArrayLike) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Return observations; rewards, terminated and truncated (worlds, agents); and info."""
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
        """What `step(actions)` would give with each agent silenced in turn, on the same fading.

        At the crossroad: faded SINR and rate, each (worlds, K + 1, K + M). Row k is without pair k,
        and the last row is with everyone; columns are the pairs, then the I-VUEs. Nothing advances.
        It looks ahead at the fading, so it is for assigning credit in training, not for acting.
        """
        return self.simulator.leave_one_out(self.simulator.checked(actions))

    def wrappers(self) -> list[Any]:
        """The wrappers that act here, innermost first."""
        stack = getattr(self.simulator, "stack", None)
        return [] if stack is None else stack.wrappers()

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
