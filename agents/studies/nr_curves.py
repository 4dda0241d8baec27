"""`cv2x reproduce nr` compares the NR sidelink with other simulators. Nothing is fitted."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cv2x_env import BatchEnv, NRSidelink, play_episode
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table
from cv2x_env.core.arrays import Array, ratio
from cv2x_env.core.charts import Line, Panel, line_chart, save_for_print, series_style
from cv2x_env.core.files import write_csv
from cv2x_env.core.seeds import consecutive
from cv2x_env.worlds.nrsidelink.state import FINE_BIN_M

from ..baselines.nrsidelink import standard
from ..experiments.jobs import Job
from .shared import Request, Study, job

FIGURE = "nr_prr"
CREDIT = (
    "set 1 is from the examples of WiLabV2Xsim's Python version 7.0 beta; sets 2 and 3 were "
    "measured with WiLabV2Xsim 6.2, set 2 in the setting of Fig. 7 of Todisco and others, IEEE "
    "Access 9, 2021"
)


class ReferenceSet(NamedTuple):
    """A set of reference curves, with the scenario of its first curve.

    Each point covers the `bin_m` metres that end at its distance.
    """

    scenario: NRSidelink
    bin_m: float
    distances_m: tuple[int, ...]


class Row(NamedTuple):
    """One reference curve."""

    set: int
    changes: Mapping[str, object]
    prr: tuple[float, ...]


_ONE_RATE = NRSidelink(send_every_choices=(1,))
_MATLAB = _ONE_RATE.replace(
    message_bytes=350,
    subcarrier_khz=15,
    dmrs_symbols=4,
    noise_figure_db=6,
    in_band_emission=True,
    sensing_window_ms=100,
    reevaluation=False,
    aligned_subchannels=True,
)
SETS = {
    1: ReferenceSet(
        _ONE_RATE.replace(
            message_bytes=300,
            mcs=7,
            channel="highway",
            sinr_threshold_db=6.3,
            rsrp_threshold_dbm=-126,
            prr_range_m=150,
            warmup_s=1,
            max_cycles=100,
        ),
        10,
        (100, 300, 500),
    ),
    2: ReferenceSet(
        _MATLAB.replace(
            bandwidth_mhz=10,
            mcs=21,
            sinr_threshold_db=25.57,
            power_dbm=16,
            rsrp_threshold_dbm=-126,
            keep_probability=0.4,
            warmup_s=3,
            max_cycles=70,
        ),
        10,
        (10, 60, 90, 100, 120, 150),
    ),
    3: ReferenceSet(_MATLAB.replace(sinr_threshold_db=10.13), 25, tuple(range(50, 401, 50))),
}
_WIDER = {"subcarrier_khz": 30, "dmrs_symbols": 3, "sinr_threshold_db": 25.94, "power_dbm": 20}
_QUIET = {"in_band_emission": False}
_SET_3_QUIET = (0.992, 0.981, 0.960, 0.927, 0.879, 0.711, 0.418, 0.177)
ROWS = {
    "keep 0": Row(1, {}, (0.938, 0.824, 0.761)),
    "keep 0.8": Row(1, {"keep_probability": 0.8}, (0.982, 0.879, 0.750)),
    "dynamic, set 1": Row(1, {"scheduling": "dynamic"}, (0.820, 0.566, 0.454)),
    "15 kHz": Row(2, {}, (0.987, 0.893, 0.739, 0.607, 0.316, 0.032)),
    "15 kHz, no emission": Row(2, _QUIET, (0.991, 0.972, 0.856, 0.714, 0.382, 0.041)),
    "30 kHz, set 2": Row(2, _WIDER, (0.999, 0.948, 0.824, 0.723, 0.411, 0.057)),
    "100 a km": Row(3, {}, (0.971, 0.927, 0.869, 0.818, 0.733, 0.561, 0.330, 0.132)),
    "200 a km": Row(
        3, {"vehicles_per_km": 200}, (0.958, 0.853, 0.757, 0.659, 0.542, 0.384, 0.202, 0.080)
    ),
    "two transmissions": Row(
        3, {"transmissions": 2}, (0.998, 0.976, 0.931, 0.868, 0.781, 0.621, 0.391, 0.199)
    ),
    "30 kHz": Row(
        3, {"subcarrier_khz": 30}, (0.984, 0.952, 0.916, 0.857, 0.688, 0.354, 0.114, 0.027)
    ),
    "no emission": Row(3, _QUIET, _SET_3_QUIET),
    "no emission, any start": Row(3, _QUIET | {"aligned_subchannels": False}, _SET_3_QUIET),
    "dynamic": Row(
        3, {"scheduling": "dynamic"}, (0.948, 0.887, 0.819, 0.764, 0.687, 0.529, 0.296, 0.118)
    ),
    "aperiodic": Row(
        3, {"messages": "aperiodic-1"}, (0.964, 0.897, 0.835, 0.781, 0.710, 0.540, 0.299, 0.126)
    ),
}


def measure(name: str, episodes: int, **more: object) -> Stored:
    """Measure one row's PRR and age under `standard`. `more` changes further settings."""
    row = ROWS[name]
    reference = SETS[row.set]
    batch = BatchEnv(episodes, reference.scenario.replace(**row.changes, **more), autoreset=False)
    play_episode(standard(batch.scenario), batch, *batch.reset(0, consecutive(split="evaluation")))
    counts = batch.snapshot().outcomes.sum(axis=0)
    each = round(reference.bin_m / FINE_BIN_M)
    binned = np.add.reduceat(counts, np.arange(0, len(counts), each))[: len(counts) // each]
    prr = ratio(binned[:, 0], binned.sum(axis=1))
    return {"prr": prr.tolist(), "peak_age_ms": float(batch.metrics()["peak_age_ms"].mean())}


def at_reference_points(name: str, result: Stored) -> Array:
    """Return our PRR in the bins for which the reference has a value."""
    reference = SETS[ROWS[name].set]
    return np.take(
        result["prr"], np.rint(np.divide(reference.distances_m, reference.bin_m) - 1).astype(int)
    )


def plan(request: Request) -> list[Job]:
    """List a job for each reference curve, with a drop for each seed."""
    return [job(measure, name=name, episodes=request.seeds) for name in ROWS]


def _label(name: str) -> str:
    return f"{ROWS[name].set}: {name.split(', set')[0]}"


def draw(results: Sequence[Stored], folder: Path, request: Request) -> None:
    """Write the figure and its points."""
    lines: dict[int, list[Line]] = {number: [] for number in SETS}
    points = []
    for index, result in enumerate(results):
        name = result["name"]
        row = ROWS[name]
        _, bin_m, distances_m = SETS[row.set]
        style = series_style(index)
        ends_m = (np.arange(len(result["prr"])) + 1) * bin_m
        lines[row.set] += [
            Line(None, ends_m, result["prr"], style | {"marker": ""}),
            Line(None, distances_m, row.prr, style | {"linestyle": ""}),
            Line(_label(name), [], [], style),
        ]
        ours = at_reference_points(name, result).round(4)
        points += [
            {"row": _label(name), "distance_m": distance_m, "ours": one, "reference": theirs}
            for distance_m, one, theirs in zip(distances_m, ours, row.prr, strict=True)
        ]
    panels = []
    for number, reference in SETS.items():
        limits = {"xlim": (0, 1.05 * reference.distances_m[-1]), "ylim": (0, 1.02)}
        labels = ("distance (m)", "packet reception ratio")
        panels.append(Panel(*labels, lines[number], f"set {number}", limits))
    write_csv(save_for_print(line_chart(panels), folder, FIGURE).with_suffix(".csv"), points)


def tables(results: Sequence[Stored]) -> list[Table]:
    """Make one table of the errors."""
    rows = []
    for result in results:
        name = result["name"]
        errors = at_reference_points(name, result) - ROWS[name].prr
        rows.append([_label(name), f"{abs(errors).mean():.3f}", f"{max(errors, key=abs):+.3f}"])
    header = ["set and row", "mean absolute error", "largest error"]
    return [Table("Our PRR less the reference's", header, rows)]


STUDY = Study(
    FIGURE, plan, tables, 10, 1, [FIGURE], draw, lambda _: f"\nReference values: {CREDIT}.\n"
)
