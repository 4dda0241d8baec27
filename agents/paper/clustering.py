"""The paper's Algorithm 2: spectral clustering of V2V pairs and I-VUEs by large-scale gain.

Vertices 0 to K - 1 are the pairs and K + m is I-VUE m, like the rows of `Snapshot.gain`.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cv2x_env.core.extras import needs_extra
from cv2x_env.core.parts import PartError, called, checked_output, part_name
from cv2x_env.core.settings import whole_number

from ..baselines.arrays import Array

with needs_extra("agents"):
    import networkx as nx
    from sklearn.cluster import spectral_clustering

NO_CLUSTER = -1
# Gains span ten orders of magnitude. This share of the largest, added to every edge, keeps the
# graph connected and the eigenproblem well conditioned.
_MIN_WEIGHT = 1e-9


def edge_weights(gain: Array) -> Array:
    """Return the weights max(g_jk, g_kj) of all edges, as a matrix (K + M, K + M).

    An I-VUE has no receiver of its own, so there is no edge between two I-VUEs.
    """
    gain = np.asarray(gain, float)
    if gain.ndim != 2 or not 0 < gain.shape[1] - 1 <= gain.shape[0]:
        raise ValueError(f"gain must have shape (K + M, K + 1), not {gain.shape}")
    if not (np.isfinite(gain) & (gain >= 0)).all():
        raise ValueError("gain must be linear: finite and not negative")
    directed = np.zeros((len(gain), len(gain)))
    directed[:, : gain.shape[1] - 1] = gain[:, :-1]
    np.fill_diagonal(directed, 0)
    return np.maximum(directed, directed.T)


def build_graph(gain: Array, active: Array | None = None) -> nx.Graph:
    """Build the graph that the paper clusters.

    Args:
        gain: One copy's `Snapshot.gain`.
        active: That copy's `Snapshot.active`. Inactive pairs are left out.

    Returns:
        A networkx graph of the pairs and then the I-VUEs. An edge weighs the larger of its two
            gains.
    """
    graph = nx.from_numpy_array(edge_weights(gain))
    if active is not None:
        graph.remove_nodes_from(np.flatnonzero(~np.asarray(active, bool)).tolist())
    return graph


def partition(graph: nx.Graph, num_clusters: int = 5) -> dict[int, int]:
    """Return each vertex's cluster. With no more vertices than clusters, each is alone in one."""
    num_clusters = whole_number("num_clusters", num_clusters, 1, 10**6)
    if len(graph) <= num_clusters:
        return {vertex: label for label, vertex in enumerate(graph)}
    if num_clusters == 1:
        return dict.fromkeys(graph, 0)
    weights = nx.to_numpy_array(graph)
    affinity = weights / (weights.max() or 1) + _MIN_WEIGHT
    with warnings.catch_warnings():
        # SciPy warns that it solves a tiny graph with a dense method.
        warnings.filterwarnings("ignore", "k >= N")
        labels = spectral_clustering(
            affinity, n_clusters=num_clusters, assign_labels="cluster_qr", random_state=0
        )
    return dict(zip(graph, labels.tolist(), strict=True))


@dataclass(frozen=True)
class Clusters:
    """The cluster of each of K pairs and M I-VUEs.

    Attributes:
        pairs: Whole numbers (K,), with -1 for an inactive pair.
        ivues: Whole numbers (M,).
    """

    pairs: Array
    ivues: Array

    def candidate_rbs(self, cluster: int, num_rbs: int) -> Array:
        """Find the RBs that a cluster may use: all but its own I-VUEs', or all if that leaves none.

        Args:
            cluster: The cluster's label.
            num_rbs: How many RBs there are.

        Returns:
            A flag for each RB.
        """
        candidates = ~np.isin(np.arange(num_rbs), np.flatnonzero(self.ivues == cluster))
        return candidates if candidates.any() else ~candidates

    def for_newcomer(self, gain: Array, pair: int) -> int:
        """Choose a cluster for a pair that has just joined.

        Args:
            gain: The snapshot's large-scale gains.
            pair: The index of the pair that has joined.

        Returns:
            The cluster whose edges to the new pair weigh most. Clusters that have another pair to
                learn from come first.
        """
        others = np.append(self.pairs, self.ivues)
        others[pair] = NO_CLUSTER
        with_pairs = set(others[: len(self.pairs)].tolist()) - {NO_CLUSTER}
        weights = edge_weights(gain)[pair]
        choices = sorted(with_pairs or set(self.ivues.tolist()))
        return max(choices, key=lambda cluster: weights[others == cluster].sum())


Clustering = Callable[[Array, Array, int], Clusters]


def find_clusters(gain: Array, active: Array | None = None, num_clusters: int = 5) -> Clusters:
    """Cluster the K pairs and M I-VUEs of one copy.

    Args:
        gain: The copy's `Snapshot.gain`, which is linear, (K + M, K + 1).
        active: The copy's `Snapshot.active`, (K,). By default every pair is active.
        num_clusters: How many clusters to form.

    Returns:
        The labels, from 0 up.
    """
    found = partition(build_graph(gain, active), num_clusters)
    senders, columns = np.shape(gain)
    labels = np.array([found.get(vertex, NO_CLUSTER) for vertex in range(senders)])
    return Clusters(labels[: columns - 1], labels[columns - 1 :])


def checked_clusters(
    cluster: Clustering, gain: Array, active: Array, num_clusters: int
) -> Clusters:
    """Call a user's function in place of `find_clusters`, and check its labels."""
    label = f"cluster {part_name(cluster)}"
    found = called(label, cluster, gain.copy(), active.copy(), num_clusters)
    if not isinstance(found, Clusters):
        raise PartError(f"{label} must return Clusters(pairs, ivues), not {found!r:.60}")
    pairs = checked_output(f"{label}, for the pairs,", found.pairs, active.shape)
    ivues = checked_output(f"{label}, for the I-VUEs,", found.ivues, (len(gain) - len(active),))
    used = np.append(pairs[active], ivues)
    if (used < 0).any() or (used % 1).any():
        raise PartError(f"{label} must give each active pair and I-VUE a whole number from 0 up")
    return Clusters(np.where(active, pairs, NO_CLUSTER).astype(int), ivues.astype(int))


def share_inside(gain: Array, labels: Array) -> float:
    """Return the share of all edge weight that lies inside clusters, which the paper maximises."""
    weights = edge_weights(gain)
    return float(weights[labels[:, None] == labels].sum() / weights.sum())
