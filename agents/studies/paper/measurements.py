"""Looking up the stored runs."""

from typing import Any

from cv2x_env.benchmark.results import Stored
from cv2x_env.core.arrays import Array

from ..shared import per_seed
from .plan import NEWCOMERS, PAIRS, THRESHOLD_DB

NAMES = {"sum_capacity": "capacity", "satisfied_rate": "satisfied rate", "return": "return"}
_USUAL_POINT = {"kind": "sweep", "pairs": PAIRS, "threshold_db": THRESHOLD_DB}


class Measurements:
    """Lookups return one entry per seed, in the same order, so that differences are paired."""

    def __init__(self, results: list[Stored]) -> None:
        self.results = results

    def of(self, measure: str, method: str, **point: Any) -> Array:
        """(seeds,) at one point of the plan."""
        return per_seed(self.results, measure, method=method, **_USUAL_POINT | point)

    def lead(self, measure: str, rival: str, method: str = "dqn", **point: Any) -> Array:
        """(seeds,) of one method's measure less the rival's."""
        return self.of(measure, method, **point) - self.of(measure, rival, **point)

    def curves(self, measure: str, method: str) -> Array:
        """(seeds, evaluations) through the whole of the federated comparison's training."""
        return self.of(f"curve_{measure}", method, kind="federated")

    def newcomer_curves(self, measure: str) -> dict[str, Array]:
        """(seeds, trials, points) since the new pair joined, for each way to start it."""
        return {name: per_seed(self.results, f"{name}_{measure}") for name in NEWCOMERS}
