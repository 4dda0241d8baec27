"""The paper's eight result figures, each as PNG and PDF with its data as CSV."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import BatchEnv, training_seed
from cv2x_env.charts import Figure, new_chart, save_chart
from cv2x_env.files import write_csv

from ...arrays import Array
from ...clustering import find_clusters
from .measurements import Measurements, interval
from .plan import METHODS, NEWCOMERS, PAIR_COUNTS, PAIRS, THRESHOLDS_DB

_LABELS = {
    "sum_capacity": "sum capacity of the I-VUEs (bit/s/Hz)",
    "satisfied_rate": "satisfied rate of the V2V pairs",
    "return": "return per epoch",
    "pairs": "V2V pairs",
    "threshold_db": "outage threshold (dB)",
    "epoch": "epoch",
    "epoch_since_joining": "epochs since the new pair joined",
}
_STYLES = dict(zip((*METHODS, "federated-dqn"), ("C0s", "C1o", "C2^", "C7v", "C3D"), strict=True))
_STYLES |= dict(zip(NEWCOMERS, ("C3D", "C4s", "C1o"), strict=True))


def write_figures(measured: Measurements, folder: Path) -> None:
    """Write all eight."""
    for measure in ("sum_capacity", "satisfied_rate"):
        for axis, points in (("pairs", PAIR_COUNTS), ("threshold_db", THRESHOLDS_DB)):
            series = {
                method: np.array([measured.judged(measure, method, **{axis: x}) for x in points]).T
                for method in METHODS
            }
            _line_chart(folder / f"{measure}_vs_{axis}", axis, points, measure, series)
        series = measured.newcomer_curves(measure)
        epochs = measured.newcomer_curves("epoch")["scratch"][0]
        _line_chart(folder / f"new_pair_{measure}", "epoch_since_joining", epochs, measure, series)
    series = {m: measured.curves("return", m) for m in ("centralized", "dqn", "federated-dqn")}
    epochs = measured.curves("epoch", "dqn")[0]
    _line_chart(folder / "federated_learning", "epoch", epochs, "return", series)
    _cluster_map(folder / "clusters")


def _line_chart(
    path: Path,
    axis: str,
    points: Sequence[float] | Array,
    measure: str,
    series: Mapping[str, Array],
) -> None:
    """Each series is (seeds, points)."""
    figure, (axes,) = new_chart()
    rows, few = [], len(points) < 10
    for name, per_seed in series.items():
        mean, low, high = interval(per_seed)
        colour, marker = _STYLES[name][:2], _STYLES[name][2] if few else ""
        axes.plot(points, mean, c=colour, marker=marker, label=name)
        axes.fill_between(points, low, high, color=colour, alpha=0.13, lw=0)
        columns = (axis, f"mean_{measure}", "ci_low", "ci_high")
        for values in zip(points, mean, low, high, strict=True):
            rows.append({"method": name, **dict(zip(columns, np.round(values, 4), strict=True))})
    axes.set(xlabel=_LABELS[axis], ylabel=_LABELS[measure])
    if few:
        axes.set_xticks(points)
    if measure == "satisfied_rate":
        axes.set_ylim(0, 1.03)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, fontsize=9, columnspacing=1)
    _save(figure, rows, path)


def _cluster_map(path: Path) -> None:
    batch = BatchEnv(1, num_pairs=PAIRS)
    batch.reset(training_seed(0))
    view = batch.snapshot().world(0)
    clusters = find_clusters(view.gain)
    figure, (axes,) = new_chart(size_inches=(5.0, 5.2))
    axes.plot((-500, 500, np.nan, 0, 0), (0, 0, np.nan, -500, 500), c="#e0e3e7", lw=9, zorder=0)
    rows = []
    for role, marker, places_m, labels in (
        ("transmitter", "o", view.transmitter_positions_m, clusters.pairs),
        ("receiver", "x", view.receiver_positions_m, clusters.pairs),
        ("I-VUE", "*", view.ivue_positions_m, clusters.ivues),
    ):
        axes.plot([], [], marker, c="black", label=role)
        for index, ((x_m, y_m), label) in enumerate(zip(places_m.tolist(), labels, strict=True)):
            axes.plot(x_m, y_m, marker, c=f"C{label}", ms=12 if marker == "*" else 7, mew=1.5)
            place = {"x_m": round(x_m, 2), "y_m": round(y_m, 2)}
            rows.append({"role": role, "index": index, "cluster": label, **place})
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect=1)
    axes.legend(title="one colour per cluster", frameon=False, loc="upper left", alignment="left")
    _save(figure, rows, path)


def _save(figure: Figure, rows: list[dict[str, Any]], path: Path) -> None:
    for ending in (".png", ".pdf"):
        save_chart(figure, path.with_suffix(ending))
    write_csv(path.with_suffix(".csv"), rows)
