"""Which agents are in radio range of each other."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array, require_memory
from .extras import needs_extra
from .parts import checked_output

if TYPE_CHECKING:
    import networkx

_EDGE_BYTES = 100  # This includes the arrays from which an edge's gain is worked out.
# Counting the edges takes about as long as finding them, so the memory is checked only where there
# could be more than this many.
_MOST_UNCOUNTED_EDGES = 10**7


@dataclass(frozen=True)
class Graph:
    """A directed graph on a batch's rows, where row `copy * agents + agent` is one agent.

    Each edge has its reverse. No edge joins two copies, and an inactive agent has no edges. The
    edges are sorted by their sources, and then by their targets.

    Attributes:
        edges: int64 (2, E), the sources and the targets, as PyTorch Geometric's `edge_index`.
        gain_db: float32 (E,), the large-scale gain from the source's transmitter to the target's
            receiver.
        num_nodes: The number of copies times the number of agents.
    """

    edges: Array
    gain_db: Array
    num_nodes: int

    @classmethod
    def in_range(
        cls,
        positions_m: Array,
        range_m: float,
        gain_db: Callable[[Array, Array, Array, Array], ArrayLike],
        ring_m: float = 0.0,
    ) -> Self:
        """Join the agents that are near each other, in time and memory that grow with the edges.

        Args:
            positions_m: (copies, agents, 2), with NaN for an inactive agent.
            range_m: The longest edge.
            gain_db: A function that gives each edge's gain from four arrays (E,): its copy, its
                source and its target within that copy, and its length in metres.
            ring_m: The length after which x wraps round, on a ring road. 0 means that it never
                does.

        Returns:
            The graph.
        """
        from scipy.spatial import KDTree  # SciPy is slow to import, so it is imported only here.

        copies, agents, _ = positions_m.shape
        flat_m = positions_m.reshape(-1, 2).astype(float)
        rows = np.flatnonzero(~np.isnan(flat_m).any(axis=1))
        # A third axis keeps the copies out of each other's range, so that one tree serves all.
        points_m = np.column_stack([flat_m[rows], rows // agents * (2 * range_m + 1)])
        if ring_m:
            # The first remainder can round up to ring_m, so a second one is taken.
            points_m[:, 0] = points_m[:, 0] % ring_m % ring_m
        tree = KDTree(points_m, boxsize=(ring_m, 0, 0) if ring_m else None)
        if len(rows) * agents > _MOST_UNCOUNTED_EDGES:
            needed_bytes = _EDGE_BYTES * tree.count_neighbors(tree, range_m)
            remedy = "lower num_envs, or the range (neighbour_range_m or prr_range_m)"
            require_memory(needed_bytes, "the graph", remedy)
        pairs = rows[tree.query_pairs(range_m, output_type="ndarray")].T
        sources, targets = edges = np.hstack([pairs, pairs[::-1]]).astype(np.int64)
        dx_m, dy_m = abs(flat_m[sources] - flat_m[targets]).T
        distance_m = np.hypot(np.minimum(dx_m, ring_m - dx_m) if ring_m else dx_m, dy_m)
        gains = gain_db(sources // agents, sources % agents, targets % agents, distance_m)
        gains = checked_output("the graph's gain_db", gains, sources.shape).astype(np.float32)
        return cls(edges, gains, copies * agents)._sorted()

    def relabelled(self, new_rows: Array) -> Self:
        """Return the graph with row i renumbered as `new_rows[i]`, and its edges sorted anew."""
        return type(self)(new_rows[self.edges], self.gain_db, self.num_nodes)._sorted()

    def among(self, kept: Array) -> Self:
        """Keep some of the agents.

        Args:
            kept: bool (num_nodes,), true for the rows that stay.

        Returns:
            The graph of those rows, which are numbered anew in their order.
        """
        stays = kept[self.edges].all(axis=0)
        new_rows = kept.cumsum() - 1
        return type(self)(new_rows[self.edges[:, stays]], self.gain_db[stays], int(kept.sum()))

    def _sorted(self) -> Self:
        order = np.argsort(self.edges[0] * self.num_nodes + self.edges[1])
        return type(self)(self.edges.take(order, axis=1), self.gain_db[order], self.num_nodes)

    def to_networkx(self) -> "networkx.DiGraph":
        """Convert it for networkx.

        Returns:
            A `DiGraph` with every row as a node, and `gain_db` on each edge.
        """
        with needs_extra("agents"):
            import networkx

        graph = networkx.DiGraph()
        graph.add_nodes_from(range(self.num_nodes))
        edges = zip(*self.edges.tolist(), self.gain_db.tolist(), strict=True)
        graph.add_weighted_edges_from(edges, weight="gain_db")
        return graph
