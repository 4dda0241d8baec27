"""Keeping from an entry's wrappers all that no agent could know."""

from dataclasses import dataclass, field
from typing import NoReturn

from ..core.arrays import Array
from ..core.frames import Info
from ..core.graph import Graph
from ..core.layer import Layer, Options, Seed, simulator_under
from ..core.simulator import Simulator
from ..envs.withheld import Withheld, WithheldError

# What a wrapper may ask for. A policy can work out each of these for itself.
_OF_LAYER = {"interface", "resource_layout", "observation_space", "action_space"}
_OF_SIMULATOR = {
    *("scenario", "num_worlds", "agents_shape", "max_cycles", "steps", "clock", "finished"),
    *("info_keys", "checked", "require_running", "require_reset"),
    *("spans", "world_bytes", "check_memory"),
}


@dataclass
class Reads:
    """What an entry's wrappers asked for."""

    privileged: list[str] = field(default_factory=list)
    graph: bool = False


class Blinds:
    """A layer that passes for the simulator, so that nothing above it finds a way down.

    Rewards, and the info that the world's layout does not call known, come as `Withheld`. Reading
    one, asking for a privileged view or copying the world raises, and is noted in `reads`.
    """

    layer_below = None

    def __init__(self, below: Layer, reads: Reads) -> None:
        simulator = simulator_under(below)
        layout = simulator.scenario.space_layout()
        secret = set(simulator.info_keys) - set(layout.known_info if layout else ())
        vars(self).update(_below=below, _simulator=simulator, _reads=reads, _secret=secret)

    _below: Layer
    _simulator: Simulator
    _reads: Reads
    _secret: set[str]

    def reset_layer(self, seed: Seed, options: Options) -> tuple[Array, Info]:
        observations, info = self._below.reset_layer(seed, options)
        return observations, self._screened(info)

    def step_layer(self, actions: Array) -> tuple[Array, Withheld, Array, Array, Info]:
        observations, rewards, terminated, truncated, info = self._below.step_layer(actions)
        withheld = Withheld("the rewards", rewards.shape, self._reads.privileged)
        return observations, withheld, terminated, truncated, self._screened(info)

    def graph(self) -> Graph:
        self._reads.graph = True
        return self._below.graph()

    def _screened(self, info: Info) -> Info:
        screened = dict(info)
        for key in info.keys() & self._simulator.info_keys:
            # A copy, as the known values are views of one table that holds the others too.
            hidden = Withheld(f"info[{key!r}]", info[key].shape, self._reads.privileged)
            screened[key] = hidden if key in self._secret else info[key].copy()
        return screened

    def _refuse(self, what: str) -> NoReturn:
        self._reads.privileged.append(what)
        raise WithheldError(what)

    def __getattr__(self, name: str) -> object:
        if name in _OF_LAYER or name in _OF_SIMULATOR:
            return getattr(self._below if name in _OF_LAYER else self._simulator, name)
        self._refuse(f"the simulator's {name}")

    def __setattr__(self, name: str, _value: object) -> None:
        self._refuse(f"the simulator's {name}, to set it")

    def __reduce_ex__(self, _protocol: object) -> NoReturn:
        self._refuse("a copy of the world")

    __deepcopy__ = __reduce_ex__
