"""A sweep's results as a table, a CSV file and figures."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env.benchmark.leaderboard import Table
from cv2x_env.benchmark.marks import marked, marks_text
from cv2x_env.benchmark.results import Result as StoredResult
from cv2x_env.benchmark.statistics import Estimate, format_estimate
from cv2x_env.core.charts import add_legend, new_chart, plain_labels, save_chart, series_style
from cv2x_env.core.files import write_csv
from cv2x_env.core.registry import get_world
from cv2x_env.core.scenario import warn

from .intervals import seed_estimate
from .jobs import Result


class Sweep:
    """Means over seeds with Student's t intervals; with one seed, over its episodes."""

    def __init__(self, name: str, values: Sequence[Any], results: Sequence[Result]) -> None:
        if not results:
            raise ValueError("none of these policies fits these scenarios")
        self._name, self._values, self._example = name, values, results[0]
        self._policies = list({result["policy"]: None for result in results})
        self._runs: dict[tuple[str, str], list[Result]] = {}
        for result in sorted(results, key=lambda result: result["seed"]):
            self._runs.setdefault(
                (result["policy"], str(result.get("asked_task", result["task"]))), []
            ).append(result)
        figures = {(key[0], str([r["metrics"] for r in runs])) for key, runs in self._runs.items()}
        if len(values) > 1 and len(figures) == len(self._policies):
            warn(f"{name} had no effect: every value gave the same figures")

    def _marks(self, policy: str) -> str:
        runs = (run for (its, _), runs in self._runs.items() if its == policy for run in runs)
        results = map(StoredResult.from_dict, runs)
        edited = "code saved during the run"
        return marks_text(x for run in results for x in (*run.marks, edited * bool(run.edited)))

    def _label(self, policy: str) -> str:
        return marked(policy, [self._marks(policy)])

    def _range(self, metric: str) -> tuple[float, float]:
        return get_world(self._example["environment"]).metric_range(metric)

    def _at(self, policy: str, value: Any) -> list[Result]:
        return self._runs.get((policy, f"{self._name}={value}"), [])

    def _means(self, policy: str, value: Any, metric: str) -> Any:
        return np.array([run["metrics"][metric]["mean"] for run in self._at(policy, value)], float)

    def estimate(self, policy: str, value: Any, metric: str) -> Estimate:
        """At one point."""
        runs = self._at(policy, value)
        return (
            runs[0]["metrics"][metric]
            if len(runs) == 1
            else seed_estimate(self._means(policy, value, metric), self._range(metric))
        )

    def lead(self, policy: str, value: Any, metric: str) -> Estimate:
        """Over the first policy, seed by seed, and so on the same worlds."""
        ours, theirs = (self._means(one, value, metric) for one in (policy, self._policies[0]))
        span = self._range(metric)[1] - self._range(metric)[0]
        return seed_estimate(ours - theirs if len(ours) == len(theirs) else [], (-span, span))

    def table(self) -> Table:
        """The ranking metric."""
        metric = self._example["metric"]
        rows = [
            [
                self._label(policy),
                *(format_estimate(self.estimate(policy, v, metric)) for v in self._values),
            ]
            for policy in self._policies
        ]
        header = ["policy", *(f"{self._name}={value}" for value in self._values)]
        return Table(f"{metric}: mean [95% interval]", header, rows)

    def write(self, folder: Path) -> None:
        """sweep.csv with every metric, and a figure of each main one."""
        marks = {policy: self._marks(policy) for policy in self._policies}
        rows = [
            {"policy": policy, "setting": self._name, "value": value, "metric": metric}
            | dict(self.estimate(policy, value, metric))
            | {f"lead_{key}": lead for key, lead in self.lead(policy, value, metric).items()}
            | {"seeds": len(runs), "episodes": runs[0]["episodes"], "marks": marks[policy]}
            for policy in self._policies
            for value in self._values
            if (runs := self._at(policy, value))
            for metric in self._example["metrics"]
        ]
        write_csv(folder / "sweep.csv", rows)
        ranking = self._example["metric"]
        for metric, label in ({ranking: ranking} | self._example["labels"]).items():
            figure = self._chart(metric, label)
            for ending in ("png", "pdf"):
                save_chart(figure, folder / f"{re.sub(r'[^A-Za-z0-9]+', '_', metric)}.{ending}")

    def _chart(self, metric: str, label: str) -> Any:
        figure, (axes,) = new_chart()
        numeric = all(type(value) in (int, float) for value in self._values)
        values = sorted(self._values) if numeric else self._values
        places = values if numeric else range(len(values))
        styles = {policy: series_style(index) for index, policy in enumerate(self._policies)}
        for policy, style in styles.items():
            points = [list(self.estimate(policy, value, metric).values()) for value in values]
            mean, low, high = np.array(points, float).T
            errors = abs(np.array([low, high]) - mean)
            axes.errorbar(places, mean, errors, ms=5, capsize=2, ls="-" if numeric else "", **style)
        axes.set_xticks(places, [f"{v:g}" if numeric else str(v) for v in values], parse_math=False)
        plain_labels(axes, self._name, label)
        add_legend(figure, {self._label(policy): x for policy, x in styles.items()}, 3)
        return figure
