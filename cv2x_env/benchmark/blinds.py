"""Keeping from an entry's wrappers all that no agent could know."""

from collections.abc import Mapping
from typing import Any, NoReturn

from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.graph import Graph
from ..core.simulator import Seed, Simulator
from ..envs.batch import BatchEnv
from ..envs.withheld import Withheld, WithheldError

# What a wrapper may ask of the simulator. A policy can work out each of these for itself.
_OPEN = {
    *("scenario", "num_worlds", "max_cycles", "steps", "clock", "finished", "info_keys"),
    *("interface", "resource_layout", "observation_space", "action_space"),
    *("checked", "require_running", "require_reset"),
}


class Blinds(BatchEnv):
    """Stands innermost, so that `unwrapped` stops here.

    Rewards, and the info that the world's layout does not call known, come as `Withheld`. Reading
    one, asking for a privileged view or copying the world raises, and is noted in `reads`.
    The graph is open, and asking for it sets `gave_graph`.
    """

    autoreset, render_mode, gave_graph = False, None, False

    def __init__(self, env: BatchEnv, reads: list[str]) -> None:
        self.reads = reads
        self.simulator = _Screened(env.simulator, self.reads)  # type: ignore[assignment]
        self.observation_space, self.action_space = env.observation_space, env.action_space
        layout = env.scenario.space_layout()
        self.__env, self.__known = env, {"action_mask", *(layout.known_info if layout else ())}

    def reset(
        self, seed: Seed = None, options: Mapping[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        observations, info = self.__env.reset(seed, options)
        return observations, self.__screened(info)

    def step(self, actions: ArrayLike) -> tuple[Array, Any, Array, Array, dict[str, Any]]:
        observations, rewards, terminated, truncated, info = self.__env.step(actions)
        withheld = Withheld("the rewards", rewards.shape, self.reads)
        return observations, withheld, terminated, truncated, self.__screened(info)

    def graph(self) -> Graph:
        self.gave_graph = True
        return self.__env.graph()

    def wrappers(self) -> list[Any]:
        return []

    def __screened(self, info: dict[str, Any]) -> dict[str, Any]:
        # A copy, as the known values are views of one table that holds the others too.
        return {
            key: x.copy()
            if key in self.__known
            else Withheld(f"info[{key!r}]", x.shape, self.reads)
            for key, x in info.items()
        }

    def __reduce_ex__(self, _protocol: object) -> NoReturn:
        self.reads.append("a copy of the world")
        raise WithheldError(self.reads[-1])


class _Screened:
    def __init__(self, simulator: Simulator, reads: list[str]) -> None:
        def look(name: str) -> object:
            if name in _OPEN:
                return getattr(simulator, name)
            reads.append(f"the simulator's {name}")
            raise WithheldError(reads[-1])

        vars(self)["_look"] = look

    def __getattr__(self, name: str) -> object:
        return self._look(name)  # type: ignore[operator]

    def __setattr__(self, name: str, _value: object) -> None:
        self._look(f"{name}, to set it")  # type: ignore[operator]
