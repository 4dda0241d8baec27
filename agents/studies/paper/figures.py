"""The paper's eight result figures, each as PNG and PDF with its data as CSV."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cv2x_env import BatchEnv, training_seed
from cv2x_env.core.charts import (
    COLUMN_INCHES,
    Figure,
    add_legend,
    new_chart,
    plain_labels,
    save_for_print,
)
from cv2x_env.core.files import write_csv

from ...baselines.arrays import Array
from ...experiments.intervals import interval
from ...paper.clustering import find_clusters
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
_STYLES = {
    name: {"color": colour, "marker": marker, "ls": line, "ms": 3.5, "lw": 1.1}
    for names, colour, marker, line in (
        (["centralized"], "C0", "s", "--"),
        (["dqn", "scratch"], "C1", "o", "-"),
        (["dqn-no-mode"], "C2", "^", "-."),
        (["random-selection"], "C7", "v", ":"),
        (["federated-dqn", "federated"], "C3", "D", "-"),
        (["transfer", TURNS_ONLY], "C4", "P", "--"),
        (["pretrained"], "C0", "*", "-."),
    )
    for name in names
}
_CURVE_POINTS = 12


class PaperFigure(NamedTuple):
    """How to write one, and whether a job's request is among those that it needs."""

    write: Callable[[Measurements, Path], None]
    needs: Callable[[dict[str, Any]], bool]


def _against(measure: str, axis: str, points: Any, measured: Measurements, path: Path) -> None:
    series = {
        method: np.array([measured.judged(measure, method, **{axis: x}) for x in points]).T
        for method in METHODS
    }
    _line_chart(path, axis, points, {measure: series})


def _new_pair(measures: tuple[str, ...], measured: Measurements, path: Path) -> None:
    panels = {
        measure: {name: x.mean(axis=1) for name, x in measured.newcomer_curves(measure).items()}
        for measure in measures
    }
    _line_chart(path, "epoch_since_joining", measured.newcomer_epochs(), panels)


def _learning(measured: Measurements, path: Path) -> None:
    def thinned(curves: Array) -> Array:  # the untrained start stays a point of its own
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
    """A panel for each measure, in which each series is (seeds, points)."""
    figure, all_axes = new_chart(1, len(panels))
    rows, few = [], len(points) < 10
    for axes, (measure, series) in zip(all_axes, panels.items(), strict=True):
        for number, (name, per_seed) in enumerate(series.items()):
            mean, low, high = interval(per_seed)
            if measure.endswith("rate"):
                low, high = low.clip(0, 1), high.clip(0, 1)
                axes.set_ylim(0, 1)
            if few:  # side by side, so that no bar hides another
                aside = (number - (len(series) - 1) / 2) * np.ptp(points) / 100
                errors = (mean - low, high - mean)
                axes.errorbar(
                    np.add(points, aside), mean, errors, capsize=2, clip_on=False, **_STYLES[name]
                )
                axes.set_xticks(points)
            else:
                axes.plot(points, mean, markevery=2, **_STYLES[name])
                axes.fill_between(points, low, high, color=_STYLES[name]["color"], alpha=0.12, lw=0)
            columns = (axis, f"mean_{measure}", "ci_low", "ci_high")
            for values in zip(points, mean, low, high, strict=True):
                rows.append(
                    {"method": name, **dict(zip(columns, np.round(values, 4), strict=True))}
                    | {"marks": MARKS.get(name, "")}
                )
        plain_labels(axes, _LABELS[axis], _LABELS[measure])
    add_legend(figure, {labelled(name): _STYLES[name] for name in series})
    _save(figure, rows, path)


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


def _of_kind(kind: str, **fixed: Any) -> Callable[[dict[str, Any]], bool]:
    return lambda request: request["kind"] == kind and fixed.items() <= request["scenario"].items()


FIGURES = {
    f"{measure}_vs_{axis}": PaperFigure(
        partial(_against, measure, axis, points), _of_kind("sweep", **fixed)
    )
    for measure in ("sum_capacity", "satisfied_rate")
    for axis, points, fixed in (
        ("pairs", PAIR_COUNTS, {"outage_threshold_db": THRESHOLD_DB}),
        ("threshold_db", THRESHOLDS_DB, {"num_pairs": PAIRS}),
    )
} | {
    "clusters": PaperFigure(_cluster_map, lambda _: False),
    "federated_learning": PaperFigure(_learning, _of_kind("federated")),
    "new_pair_sum_capacity": PaperFigure(
        partial(_new_pair, ("sum_capacity",)), _of_kind("newcomer")
    ),
    "new_pair_satisfied_rate": PaperFigure(
        partial(_new_pair, ("satisfied_rate", "own_satisfied_rate")), _of_kind("newcomer")
    ),
}
