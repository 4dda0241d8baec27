"""A sweep's results as a table, a CSV file and figures."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from cv2x_env.benchmark.leaderboard import uploaded_mb
from cv2x_env.benchmark.marks import marked, marks_text
from cv2x_env.benchmark.markup import write_latex
from cv2x_env.benchmark.merging import differences, training_mark
from cv2x_env.benchmark.own_metrics import free_names
from cv2x_env.benchmark.results import Result
from cv2x_env.benchmark.statistics import Estimate, format_estimate
from cv2x_env.benchmark.tables import Table, chosen_rows, with_best
from cv2x_env.core.arrays import Array
from cv2x_env.core.charts import (
    Figure,
    add_legend,
    as_file_name,
    in_words,
    new_chart,
    plain_labels,
    save_for_print,
    series_style,
)
from cv2x_env.core.definition import MINE, OTHERS, of_whole_road
from cv2x_env.core.files import write_csv
from cv2x_env.core.scenario import warn

from .intervals import seed_estimate

_BYTES_FILE, _SIDES_FILE = "against_bytes", "penetration"


class Sweep:
    """Means over seeds with Student's t intervals; with one seed, over its episodes.

    `rows` chooses the policies that tables and figures show, and gives each its label.
    """

    def __init__(
        self,
        name: str,
        values: Sequence[object],
        results: Sequence[Result],
        rows: Mapping[str, str] | None = None,
    ) -> None:
        if not results:
            raise ValueError("none of these policies fits these scenarios")
        self._name, self._values, self._example = name, values, results[0]
        self._policies = list({result.policy: None for result in results})
        self._rows = chosen_rows(rows or self._policies, self._policies)
        self._runs: dict[tuple[str, str], list[Result]] = {}
        for run in sorted(results, key=lambda run: run.seed):
            self._runs.setdefault((run.policy, run.asked_task or run.task), []).append(run)
        figures = {(key[0], str([r.metrics for r in runs])) for key, runs in self._runs.items()}
        if len(values) > 1 and len(figures) == len(self._policies):
            warn(f"{name} had no effect: every value gave the same figures")
        for difference in differences(results):
            warn(difference)

    def _marks(self, policy: str) -> str:
        points, edited = [self._at(policy, x) for x in self._values], "code saved during the run"
        runs = [run for point in points for run in point]
        marks = (x for run in runs for x in (*run.marks, edited * bool(run.edited)))
        return marks_text([*marks, *map(training_mark, points)])

    def _label(self, policy: str) -> str:
        return marked(self._rows[policy], [self._marks(policy)])

    def _at(self, policy: str, value: object) -> list[Result]:
        return self._runs.get((policy, f"{self._name}={value}"), [])

    def _means(self, policy: str, value: object, metric: str) -> Array:
        return np.array([run.metrics.get(metric, np.nan) for run in self._at(policy, value)])

    def estimate(self, policy: str, value: object, metric: str) -> Estimate:
        """At one point."""
        runs = self._at(policy, value)
        if len(runs) == 1 and metric in runs[0].metrics:
            return runs[0].estimate(metric)
        return seed_estimate(self._means(policy, value, metric), self._example.limits(metric))

    def lead(self, policy: str, value: object, metric: str) -> Estimate:
        """Over the first policy, seed by seed, and so on the same worlds."""
        ours, theirs = (self._means(one, value, metric) for one in (policy, self._policies[0]))
        low, high = self._example.limits(metric)
        leads = ours - theirs if len(ours) == len(theirs) else np.empty(0)
        return seed_estimate(leads, (low - high, high - low))

    def table(self) -> Table:
        """The ranking metric."""
        metric, lower_is_better = self._example.metric, self._example.lower_is_better
        estimates = [
            [self.estimate(policy, v, metric) for policy in self._rows] for v in self._values
        ]
        columns = [
            with_best(list(map(format_estimate, one)), [x["mean"] for x in one], lower_is_better)
            for one in estimates
        ]
        header = ["policy", *(f"{self._name}={value}" for value in self._values)]
        stored = [[self._at(policy, value) for value in self._values] for policy in self._rows]
        if any(run.bytes_uploaded is not None for row in stored for runs in row for run in runs):
            header.append("MB uploaded at each")
            columns.append(["; ".join(map(uploaded_mb, row)) for row in stored])
        rows = map(list, zip(map(self._label, self._rows), *columns, strict=True))
        return Table(f"{metric}: mean [95% interval]", header, list(rows))

    def write(self, folder: Path) -> None:
        """sweep.csv with every metric, the table as LaTeX, and a figure of each main one."""
        marks = {policy: self._marks(policy) for policy in self._policies}
        rows = [
            {"policy": policy, "setting": self._name, "value": value, "metric": metric}
            | dict(self.estimate(policy, value, metric))
            | {f"lead_{key}": lead for key, lead in self.lead(policy, value, metric).items()}
            | {"seeds": len(runs), "episodes": runs[0].episodes, "marks": marks[policy]}
            | {"bytes_uploaded": _mean_bytes(runs), "trained_on": runs[0].trained_on}
            for policy in self._policies
            for value in self._values
            if (runs := self._at(policy, value))
            for metric in self._example.metrics
        ]
        write_csv(folder / "sweep.csv", rows)
        write_latex(folder / "sweep.tex", [self.table()])
        example = self._example
        drawn = {example.metric: in_words(example.metric)} | example.labels
        ours = [name for name in drawn if name not in example.own_metrics]
        files = free_names(example.own_metrics, [*ours, _BYTES_FILE, _SIDES_FILE], as_file_name)
        for metric, label in drawn.items():
            save_for_print(self._chart(metric, label), folder, files.get(metric, metric))
        whole = of_whole_road(example.metric)
        if self._name == "share" and MINE + whole in example.metrics:
            sides = {MINE: ("mine", "-"), OTHERS: ("the others", "--")}
            save_for_print(
                self._chart(whole, drawn.get(whole, in_words(whole)), sides), folder, _SIDES_FILE
            )
        if any(row["bytes_uploaded"] is not None for row in rows):
            save_for_print(self._against_bytes(drawn[example.metric]), folder, _BYTES_FILE)

    def _against_bytes(self, label: str) -> Figure:
        """A point for each value, joined in their order."""
        figure, (axes,) = new_chart()
        styles = {}
        for index, policy in enumerate(self._rows):
            points = [
                (sent / 1e6, *self.estimate(policy, value, self._example.metric).values())
                for value in self._values
                if (sent := _mean_bytes(self._at(policy, value))) is not None
            ]
            if points:
                styles[self._label(policy)] = style = series_style(index)
                sent_mb, mean, low, high = np.array(points, float).T
                axes.errorbar(sent_mb, mean, abs(np.array([low, high]) - mean), capsize=2, **style)
        plain_labels(axes, "MB uploaded", label)
        if styles:
            add_legend(figure, styles)
        return figure

    def _chart(
        self, metric: str, label: str, sides: Mapping[str, tuple[str, str]] | None = None
    ) -> Figure:
        """With `sides`, a line for each: by its metric's prefix, its name and its dashes."""
        figure, (axes,) = new_chart()
        numbers = [x for x in self._values if isinstance(x, int | float) and type(x) is not bool]
        numeric = len(numbers) == len(self._values)
        values = sorted(numbers) if numeric else self._values
        places = sorted(numbers) if numeric else range(len(values))
        look = {} if numeric else {"linestyle": ""}
        styles = {}
        for index, policy in enumerate(self._rows):
            for side, (whose, dashes) in (sides or {"": ("", "")}).items():
                style = series_style(index) | look | ({"linestyle": dashes} if side else {})
                styles[self._label(policy) + f": {whose}" * bool(side)] = style
                points = [list(self.estimate(policy, x, side + metric).values()) for x in values]
                mean, low, high = np.array(points, float).T
                axes.errorbar(places, mean, abs(np.array([low, high]) - mean), capsize=2, **style)
        axes.set_xticks(places, [f"{v:g}" if numeric else str(v) for v in values], parse_math=False)
        plain_labels(axes, in_words(self._name), label)
        add_legend(figure, styles)
        return figure


def _mean_bytes(runs: Sequence[Result]) -> int | None:
    stated = [run.bytes_uploaded for run in runs if run.bytes_uploaded is not None]
    return round(sum(stated) / len(stated)) if stated else None
