"""Looking up the stored runs."""

from typing import Any

from cv2x_env.benchmark.results import Stored
from cv2x_env.core.arrays import Array

from ..shared import per_seed
from .plan import NEWCOMERS, PAIRS, THRESHOLD_DB

NAMES = {"sum_capacity": "capacity", "satisfied_rate": "satisfied rate", "return": "return"}
_USUAL_POINT = {"kind": "sweep", "pairs": PAIRS, "threshold_db": THRESHOLD_DB}


class Measurements:
    """The stored runs. Each lookup has the seeds in the same order, so differences are paired."""

    def __init__(self, results: list[Stored]) -> None:
        self.results = results

    def of(self, measure: str, method: str, **point: Any) -> Array:
        """Return a method's measure at one point of the plan, as (seeds,)."""
        return per_seed(self.results, measure, method=method, **_USUAL_POINT | point)

    def lead(self, measure: str, rival: str, method: str = "dqn", **point: Any) -> Array:
        """Return one method's measure minus the rival's, as (seeds,)."""
        return self.of(measure, method, **point) - self.of(measure, rival, **point)

    def curves(self, measure: str, method: str) -> Array:
        """Return a learning curve of the federated comparison, as (seeds, evaluations)."""
        return self.of(f"curve_{measure}", method, kind="federated")

    def newcomer_curves(self, measure: str) -> dict[str, Array]:
        """Return the curves (seeds, trials, points) since a pair joined, for each kind of start."""
        return {name: per_seed(self.results, f"{name}_{measure}") for name in NEWCOMERS}
