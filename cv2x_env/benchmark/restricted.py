"""Hiding from a method's wrappers all the information that no agent could know."""

from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn
from weakref import WeakKeyDictionary

from ..core.arrays import Array
from ..core.frames import Info
from ..core.graph import Graph
from ..core.layer import Layer, Options, Seed
from ..core.layout import SpaceLayout
from ..core.simulator import Simulator
from ..envs.withheld import Withheld, WithheldError

# What a wrapper may ask for. A policy can work out each of these for itself.
_OF_LAYER = {"interface", "resource_layout", "observation_space", "action_space"}
_OF_SIMULATOR = {
    *("scenario", "num_worlds", "agents_shape", "max_cycles", "steps", "clock", "finished"),
    *("info_keys", "shared_info_keys", "require_running", "require_reset"),
    *("spans", "world_bytes", "check_memory"),
}


@dataclass
class Reads:
    """What a method's wrappers asked for."""

    privileged: list[str] = field(default_factory=list)
    graph: bool = False


class _Hidden(NamedTuple):
    below: Layer
    simulator: Simulator
    reads: Reads
    secret: set[str]

    def screened(self, info: Info) -> Info:
        screened = dict(info)
        for key in info.keys() & {*self.simulator.info_keys, *self.secret}:
            # The known values are copied, as they are views of a table that has the hidden ones.
            hidden = Withheld(f"info[{key!r}]", info[key].shape, self.reads.privileged)
            screened[key] = hidden if key in self.secret else info[key].copy()
        return screened


# This is kept outside the layer, so that no attribute of the layer leads to the simulator.
_HIDDEN: WeakKeyDictionary["Restricted", _Hidden] = WeakKeyDictionary()


class Restricted:
    """A layer that stands in for the simulator, so that no wrapper can reach the real one.

    The rewards, and any info that the environment's layout does not list as known, are replaced by
    `Withheld` objects. Reading one of those, asking for a privileged view or copying the
    environment raises an error, and is noted in `reads`.
    """

    layer_below = None
    simulator = property(lambda self: self)

    def __init__(self, below: Layer, reads: Reads) -> None:
        simulator = below.simulator
        layout = simulator.scenario.space_layout()
        keys = {*simulator.info_keys, *simulator.shared_info_keys}
        secret = keys - set(layout.known_info if layout else ())
        _HIDDEN[self] = _Hidden(below, simulator, reads, secret)

    def reset(self, seed: Seed, options: Options) -> tuple[Array, Info]:
        observations, info = _HIDDEN[self].below.reset(seed, options)
        return observations, _HIDDEN[self].screened(info)

    def step(self, actions: Array) -> tuple[Array, Withheld, Array, Array, Info]:
        hidden = _HIDDEN[self]
        observations, rewards, terminated, truncated, info = hidden.below.step(actions)
        withheld = Withheld("the rewards", rewards.shape, hidden.reads.privileged)
        return observations, withheld, terminated, truncated, hidden.screened(info)

    def set_controls(self, controls: Array) -> None:
        _HIDDEN[self].below.set_controls(controls)

    def space_layout(self) -> SpaceLayout | None:
        return _HIDDEN[self].below.space_layout()

    def graph(self) -> Graph:
        _HIDDEN[self].reads.graph = True
        return _HIDDEN[self].below.graph()

    def _refuse(self, what: str) -> NoReturn:
        _HIDDEN[self].reads.privileged.append(what)
        raise WithheldError(what)

    def __getattr__(self, name: str) -> object:
        if name in _OF_LAYER or name in _OF_SIMULATOR:
            return getattr(
                _HIDDEN[self].below if name in _OF_LAYER else _HIDDEN[self].simulator, name
            )
        self._refuse(f"the simulator's {name}")

    def __setattr__(self, name: str, _value: object) -> None:
        self._refuse(f"the simulator's {name}, to set it")

    def __reduce_ex__(self, _protocol: object) -> NoReturn:
        self._refuse("a copy of the environment")

    __deepcopy__ = __reduce_ex__
