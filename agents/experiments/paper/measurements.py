"""Looking up the stored runs, and intervals over their seeds."""

from typing import Any

import numpy as np
from scipy import stats

from cv2x_env.benchmark.statistics import Estimate, format_estimate

from ...arrays import Array
from ..jobs import Result
from .plan import NEWCOMERS, PAIRS, THRESHOLD_DB

NAMES = {"sum_capacity": "capacity", "satisfied_rate": "satisfied rate", "return": "return"}


class Measurements:
    """Lookups return one entry per seed, in the same order, so that differences are paired."""

    def __init__(self, results: list[Result]) -> None:
        self._runs: dict[tuple[Any, ...], list[Result]] = {}
        for run in sorted(results, key=lambda run: run["seed"]):
            world = run["scenario"]
            key = (run["kind"], run["method"], world["num_pairs"], world["outage_threshold_db"])
            self._runs.setdefault(key, []).append(run)

    def runs(
        self,
        method: str,
        kind: str = "sweep",
        pairs: int = PAIRS,
        threshold_db: float = THRESHOLD_DB,
    ) -> list[Result]:
        """The stored runs at one point of the plan."""
        return self._runs[kind, method, pairs, threshold_db]

    def judged(self, measure: str, method: str, **point: Any) -> Array:
        """(seeds,) means over the stretch that follows training."""
        return np.array([run["judged"][measure] for run in self.runs(method, **point)])

    def lead(self, measure: str, rival: str, **point: Any) -> Array:
        """(seeds,) of dqn's judged mean less the rival's."""
        return self.judged(measure, "dqn", **point) - self.judged(measure, rival, **point)

    def newcomer_curves(self, measure: str) -> dict[str, Array]:
        """(seeds, points) since the new pair joined, for each way to start it."""
        return {
            name: self.curves(measure, method, kind=f"newcomer-{name}", pairs=PAIRS + 1)
            for name, (method, _) in NEWCOMERS.items()
        }

    def curves(self, measure: str, method: str, **point: Any) -> Array:
        """(seeds, points) while training."""
        return np.array([run["curve"][measure] for run in self.runs(method, **point)])


def interval(per_seed: Array) -> tuple[Array, Array, Array]:
    """The mean over the first axis, and the ends of its 95% Student's t interval."""
    seeds, mean = len(per_seed), per_seed.mean(axis=0)
    half = stats.t.ppf(0.975, seeds - 1) * per_seed.std(axis=0, ddof=1) / np.sqrt(seeds)
    return mean, mean - half, mean + half


def worded(per_seed: Array) -> str:
    """The mean and its interval, as a table's cell."""
    mean, low, high = map(float, interval(per_seed))
    largest = max(abs(low), abs(high))
    digits = 3 if largest < 1.5 else 1 if largest < 100 else 0
    return format_estimate(Estimate(mean=mean, ci_low=low, ci_high=high), digits)
