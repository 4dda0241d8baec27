"""The global state that a centralised critic reads."""

import numpy as np
from gymnasium.spaces import Box

from ..core.arrays import Array
from ..core.scenario import WorldSettings
from ..core.simulator import Simulator, UnsupportedError
from ..interfaces.memory import LIMIT, make_tables
from .mixed import road_indices

STATES = ("full", "compact", None)


class GlobalState:
    """The world's own full state, a compact one, or none.

    The compact one is each resource feature's mean over the agents, and then every agent's own
    features, all standardised as the world's layout says.

    The simulator holds this, so this must not hold the simulator: such a cycle would keep a dropped
    batch's arrays until the garbage collector comes by.
    """

    def __init__(self, scenario: WorldSettings, kind: str | None) -> None:
        if kind not in STATES:
            raise ValueError(f"state must be 'full', 'compact' or None, not {kind!r}")
        self.kind = kind
        if kind == "compact":
            layout = scenario.space_layout()
            if layout is None:
                name = type(scenario).__name__
                raise ValueError(f"state='compact' needs {name} to define space_layout()")
            self._tables = make_tables(scenario, layout, shortlists=False)
            self._heard = len(self._tables.centre) - len(layout.own_features)
            columns = self._tables.columns[:, : self._heard]
            self._alike = bool((columns == columns[0]).all())

    def space(self, simulator: Simulator) -> Box:
        """That of one world's state."""
        if self._checked_kind() == "full":
            return simulator.state_space
        agents, values = simulator.agents_shape[1], self._tables.columns.shape[1]
        return Box(-LIMIT, LIMIT, (self._heard + agents * (values - self._heard),), np.float32)

    def __call__(self, simulator: Simulator, observations: Array | None = None) -> Array:
        """(worlds, size) float32. Give the world's present observations, if you have them."""
        simulator.require_reset("state")
        is_full = self._checked_kind() == "full"
        if is_full and type(simulator).state is not Simulator.state:
            return simulator.state()
        seen = simulator.observations() if observations is None else observations
        if is_full:
            return simulator.state_from(seen)
        tables, indices = self._tables, road_indices(simulator)
        columns = tables.columns[None] if indices is None else tables.columns[indices]
        heard, own = slice(self._heard), slice(self._heard, None)

        def standardised(values: Array, part: slice) -> Array:
            values = (values - tables.centre[part]) * tables.per_spread[part]
            return values.clip(-LIMIT, LIMIT).reshape(len(seen), -1)

        def gathered(part: slice) -> Array:
            return np.take_along_axis(seen, columns[..., part], axis=2)

        if self._alike:  # far faster where there are many resources
            means = seen.mean(axis=1)[:, tables.columns[0, heard]]
        else:
            means = gathered(heard).mean(axis=1)
        return np.hstack([standardised(means, heard), standardised(gathered(own), own)])

    def _checked_kind(self) -> str:
        if self.kind is None:
            raise UnsupportedError("this environment was made with state=None")
        return self.kind
