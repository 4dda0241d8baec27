"""Looking up the stored runs."""

from typing import Any

import numpy as np

from cv2x_env.benchmark.results import Stored

from ...baselines.arrays import Array
from .plan import NEWCOMERS, PAIRS, THRESHOLD_DB

NAMES = {"sum_capacity": "capacity", "satisfied_rate": "satisfied rate", "return": "return"}


class Measurements:
    """Lookups return one entry per seed, in the same order, so that differences are paired."""

    def __init__(self, results: list[Stored]) -> None:
        self._runs: dict[tuple[Any, ...], list[Stored]] = {}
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
    ) -> list[Stored]:
        """The stored runs at one point of the plan."""
        return self._runs[kind, method, pairs, threshold_db]

    def judged(self, measure: str, method: str, when: str = "judged", **point: Any) -> Array:
        """(seeds,) means over the judged stretches, or over the `"final"` one."""
        return np.array([run[when][measure] for run in self.runs(method, **point)])

    def lead(self, measure: str, rival: str, method: str = "dqn", **point: Any) -> Array:
        """(seeds,) of one method's judged mean less the rival's."""
        return self.judged(measure, method, **point) - self.judged(measure, rival, **point)

    def curves(self, measure: str, method: str) -> Array:
        """(seeds, stretches) through the whole of the federated comparison's training."""
        return np.array([run["curve"][measure] for run in self.runs(method, "federated")])

    def newcomer_curves(self, measure: str) -> dict[str, Array]:
        """(seeds, trials, points) since the new pair joined, for each way to start it."""
        return {
            name: np.array([run["starts"][name][measure] for run in self._joined(name)])
            for name in NEWCOMERS
        }

    def newcomer_epochs(self) -> list[int]:
        """The last epoch of each point of those curves."""
        return self._joined("scratch")[0]["epoch"]

    def _joined(self, start: str) -> list[Stored]:
        method = {"federated": "federated-dqn", "pretrained": start}.get(start, "dqn")
        return self.runs(method, "newcomer", PAIRS + 1)
