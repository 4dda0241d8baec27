"""The paper's eight result figures, each as PNG and PDF with its data as CSV."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cv2x_env import BatchEnv, training_seed
from cv2x_env.benchmark.statistics import UNLIMITED, as_arrays, student_estimate
from cv2x_env.core.charts import (
    COLUMN_INCHES,
    Figure,
    Line,
    Panel,
    line_chart,
    new_chart,
    save_for_print,
    series_style,
)
from cv2x_env.core.files import write_csv

from ...baselines.arrays import Array
from ...paper.clustering import find_clusters
from ..shared import per_seed
from .measurements import Measurements
from .plan import FEDERATED_METHODS, METHODS, PAIR_COUNTS, PAIRS, THRESHOLD_DB, THRESHOLDS_DB
from .trials import MARKS, TURNS_ONLY, labelled

_LABELS = {
    "sum_capacity": "sum capacity of the I-VUEs (bit/s/Hz)",
    "satisfied_rate": "satisfied rate of the V2V pairs",
    "own_satisfied_rate": "satisfied rate of the new pair",
    "return": "return per epoch",
    "pairs": "V2V pairs",
    "threshold_db": "outage threshold (dB)",
    "epoch": "epochs of training",
    "epoch_since_joining": "epochs since the new pair joined",
}
# Each method keeps one style through all the figures.
_STYLES = {"centralized": 0, "dqn": 1, "dqn-no-mode": 2, "federated-dqn": 3, TURNS_ONLY: 4}
_STYLES |= {"pretrained": 0, "scratch": 1, "federated": 3, "transfer": 4, "random-selection": 7}
_CURVE_POINTS = 12


class PaperFigure(NamedTuple):
    """A figure's drawing function, and the values that mark the jobs which it needs."""

    write: Callable[[Measurements, Path], None]
    needs: Mapping[str, object]


def _against(measure: str, axis: str, points: Any, measured: Measurements, path: Path) -> None:
    series = {
        method: np.array([measured.of(measure, method, **{axis: x}) for x in points]).T
        for method in METHODS
    }
    _line_chart(path, axis, points, {measure: series})


def _new_pair(measures: tuple[str, ...], measured: Measurements, path: Path) -> None:
    panels = {
        measure: {name: x.mean(axis=1) for name, x in measured.newcomer_curves(measure).items()}
        for measure in measures
    }
    _line_chart(
        path,
        "epoch_since_joining",
        per_seed(measured.results, "curve_epoch", kind="newcomer")[0],
        panels,
    )


def _learning(measured: Measurements, path: Path) -> None:
    def thinned(curves: Array) -> Array:  # The untrained start stays a point of its own.
        later = np.array_split(curves[:, 1:], min(_CURVE_POINTS, curves.shape[1] - 1), axis=1)
        return np.stack([curves[:, 0], *(part.mean(axis=1) for part in later)], axis=1)

    panels = {
        measure: {method: thinned(measured.curves(measure, method)) for method in FEDERATED_METHODS}
        for measure in ("return", "satisfied_rate")
    }
    _line_chart(path, "epoch", thinned(measured.curves("epoch", "dqn"))[0], panels)


def _line_chart(
    path: Path, axis: str, points: Any, panels: Mapping[str, Mapping[str, Array]]
) -> None:
    """Draw a panel for each measure. Each of its series is (seeds, points)."""
    drawn = []
    rows = []
    is_few = len(points) < 10
    for measure, series in panels.items():
        is_rate = measure.endswith("rate")
        lines = []
        for number, (name, values) in enumerate(series.items()):
            y = as_arrays(student_estimate(x, (0, 1) if is_rate else UNLIMITED) for x in values.T)
            # A few points stand side by side, so that no bar hides another.
            aside = is_few * (number - (len(series) - 1) / 2) * np.ptp(points) / 100
            style = series_style(_STYLES[name]) | {"clip_on": False}
            lines.append(Line(labelled(name), np.add(points, aside), y, style, band=not is_few))
            columns = (axis, f"mean_{measure}", "ci_low", "ci_high")
            rows += [
                {
                    "method": name,
                    **dict(zip(columns, row, strict=True)),
                    "marks": MARKS.get(name, ""),
                }
                for row in np.vstack([points, y]).T.round(4)
            ]
        options = ({"xticks": points} if is_few else {}) | ({"ylim": (0, 1)} if is_rate else {})
        drawn.append(Panel(_LABELS[axis], _LABELS[measure], lines, options=options))
    _save(line_chart(drawn), rows, path)


def _cluster_map(_: Measurements, path: Path) -> None:
    batch = BatchEnv(1, num_pairs=PAIRS, steady=True)
    batch.reset(training_seed(0))
    view = batch.snapshot().world(0)
    clusters = find_clusters(view.gain)
    figure, (axes,) = new_chart(size_inches=(COLUMN_INCHES, COLUMN_INCHES))
    axes.plot((-500, 500, np.nan, 0, 0), (0, 0, np.nan, -500, 500), c="#e0e3e7", lw=9, zorder=0)
    rows = []
    for role, marker, places_m, labels in (
        ("transmitter", "o", view.transmitter_positions_m, clusters.pairs),
        ("receiver", "x", view.receiver_positions_m, clusters.pairs),
        ("I-VUE", "*", view.ivue_positions_m, clusters.ivues),
    ):
        axes.plot([], [], marker, c="black", label=role)
        for index, ((x_m, y_m), label) in enumerate(zip(places_m.tolist(), labels, strict=True)):
            axes.plot(x_m, y_m, marker, c=f"C{label}", ms=8 if marker == "*" else 4.5)
            if role != "receiver":
                axes.annotate(str(label), (x_m, y_m), (3, 3), textcoords="offset points", size=6)
            place = {"x_m": round(x_m, 2), "y_m": round(y_m, 2)}
            rows.append({"role": role, "index": index, "cluster": label, **place})
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect=1)
    axes.legend(
        title="numbered by cluster", frameon=False, loc="upper left", fontsize=7, title_fontsize=7
    )
    _save(figure, rows, path)


def _save(figure: Figure, rows: list[dict[str, Any]], path: Path) -> None:
    save_for_print(figure, path.parent, path.name)
    write_csv(path.with_suffix(".csv"), rows)


FIGURES = {
    f"{measure}_vs_{axis}": PaperFigure(
        partial(_against, measure, axis, points), {"kind": "sweep"} | fixed
    )
    for measure in ("sum_capacity", "satisfied_rate")
    for axis, points, fixed in (
        ("pairs", PAIR_COUNTS, {"threshold_db": THRESHOLD_DB}),
        ("threshold_db", THRESHOLDS_DB, {"pairs": PAIRS}),
    )
} | {
    "clusters": PaperFigure(_cluster_map, {"kind": None}),
    "federated_learning": PaperFigure(_learning, {"kind": "federated"}),
    "new_pair_sum_capacity": PaperFigure(
        partial(_new_pair, ("sum_capacity",)), {"kind": "newcomer"}
    ),
    "new_pair_satisfied_rate": PaperFigure(
        partial(_new_pair, ("satisfied_rate", "own_satisfied_rate")), {"kind": "newcomer"}
    ),
}
