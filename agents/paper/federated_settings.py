"""The settings of `federated-dqn`."""

from dataclasses import dataclass

from cv2x_env.core.arrays import Array
from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import part, setting

from .clustering import Clustering, Clusters, checked_clusters, find_clusters
from .dqn_settings import QLearningSettings
from .fedavg import Aggregate
from .strategy import RoundSettings


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class FederatedSettings(RoundSettings, QLearningSettings):
    """The settings of `federated-dqn`."""

    epochs: int = setting(6000, 1, 10**8)
    """The number of episodes to train for. A pair decides only in its turns, so it needs more
    episodes than under `dqn`.
    """
    num_clusters: int = setting(5, 1, 10_000)
    """How many clusters the base station forms."""
    averaging_period: int = setting(100, 1, 10**9)
    """The number of subframes between two rounds of averaging."""
    clustering_period: int = setting(500, 1, 10**9)
    """The number of subframes after which the clusters are formed anew. The paper gives no number.
    """
    average_targets: bool = True
    """Whether the averaged model also replaces each pair's target network."""
    take_turns: bool = True
    """Whether only one pair of a cluster chooses in each subframe. Only the crossroad has turns."""
    aggregate: Aggregate | None = part(None)
    """Your own function that merges a cluster's models, in place of `weighted_average`."""
    cluster: Clustering | None = part(None)
    """Your own function that forms the clusters, in place of `find_clusters`."""

    def clusters_of(self, gain: Array, active: Array) -> Clusters:
        """Find one copy's clusters, with the function `cluster` or else as the paper does."""
        if self.cluster is None:
            return find_clusters(gain, active, self.num_clusters)
        return checked_clusters(self.cluster, gain, active, self.num_clusters)
