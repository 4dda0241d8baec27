"""`cv2x reproduce sidelink` compares `sps` with published delivery curves. Nothing is fitted."""

from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import Sidelink, evaluate
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table
from cv2x_env.broadcast.counting import BIN_M, BINS
from cv2x_env.core.charts import Line, Panel, line_chart, save_for_print, series_style
from cv2x_env.core.files import write_csv
from cv2x_env.worlds.sidelink.state import OUTCOMES

from ..baselines.sidelink.sps import SPS
from ..experiments.jobs import Job
from .shared import Request, Study, job

FIGURE = "sidelink_pdr"
CREDIT = (
    'Gonzalez-Martin, Sepulcre, Molina-Masegosa and Gozalvez, "Analytical Models of the '
    'Performance of C-V2X Mode 4 Vehicular Communications", IEEE TVT 68(2), 2019 (simulated)'
)
SETTINGS = ("vehicles_per_km", "rate_hz", "power_dbm", "num_subchannels")
DISTANCES_M = (50, 100, 200, 300, 400, 450)
PUBLISHED_PDR: dict[tuple[int, ...], tuple[float, ...]] = {
    (100, 10, 20, 4): (0.986, 0.980, 0.968, 0.916, 0.715, 0.508),
    (200, 10, 20, 4): (0.962, 0.945, 0.906, 0.784, 0.558, 0.386),
    (300, 10, 20, 4): (0.949, 0.924, 0.844, 0.673, 0.451, 0.303),
    (100, 10, 23, 4): (0.986, 0.979, 0.970, 0.937, 0.856, 0.764),
    (100, 20, 20, 4): (0.969, 0.959, 0.925, 0.795, 0.571, 0.392),
    (300, 20, 20, 4): (0.933, 0.873, 0.639, 0.354, 0.164, 0.098),
    (200, 10, 20, 2): (0.959, 0.935, 0.850, 0.653, 0.419, 0.276),
    (300, 10, 20, 2): (0.945, 0.898, 0.734, 0.461, 0.244, 0.147),
}
_EPISODE_S = 8


def measure(point: tuple[int, ...], episodes: int) -> Stored:
    """Measure the mean of each metric under `sps`."""
    values: dict[str, Any] = dict(zip(SETTINGS, point, strict=True))
    scenario = Sidelink(**values, max_cycles=_EPISODE_S * values["rate_hz"])
    per_episode = evaluate(SPS(scenario), scenario, episodes, anonymous=False).per_episode
    means = {name: float(np.nanmean(values)) for name, values in per_episode.items()}
    return {"means": means}


def mean_absolute_error(result: Stored, point: tuple[int, ...]) -> float:
    """Return the mean absolute error of our PDR, over the published distances."""
    ours = [result["means"][f"pdr_{distance_m}m"] for distance_m in DISTANCES_M]
    return float(np.abs(np.subtract(ours, PUBLISHED_PDR[point])).mean())


def plan(request: Request) -> list[Job]:
    """List a job for each published curve, with a drop for each seed."""
    return [
        job(measure, {"name": f"sps {point}"}, point=point, episodes=request.seeds)
        for point in PUBLISHED_PDR
    ]


def draw(results: list[Stored], folder: Path, request: Request) -> None:
    """Write the figure and its points."""
    distances_m = np.arange(BINS) * BIN_M
    labels = {"pdr": "delivered, ours"}
    labels |= {f"{cause}_loss": f"{cause} loss".replace("_", " ") for cause in OUTCOMES[1:]}
    dots = {"color": "black", "marker": "o", "markersize": 3, "linestyle": ""}
    panels = []
    points = []
    for result, (point, published) in zip(results, PUBLISHED_PDR.items(), strict=True):
        means = result["means"]
        lines = [Line("delivered, published", DISTANCES_M, published, dots)]
        for index, (name, label) in enumerate(labels.items()):
            shares = [means[f"{name}_{distance_m}m"] for distance_m in distances_m]
            lines.append(Line(label, distances_m, shares, series_style(index) | {"marker": ""}))
        title = "{} a km, {} Hz,\n{} dBm, {} subchannels".format(*point)
        panels.append(Panel("distance (m)", "share of packets", lines, title, {"ylim": (0, 1.02)}))
        points += [
            dict(zip(SETTINGS, point, strict=True))
            | {"distance_m": d, "ours": round(means[f"pdr_{d}m"], 4), "published": theirs}
            for d, theirs in zip(DISTANCES_M, published, strict=True)
        ]
    figure = line_chart(panels, 4)
    figure.suptitle(f"Points: {CREDIT}", size=6, wrap=True)
    write_csv(save_for_print(figure, folder, FIGURE).with_suffix(".csv"), points)


def tables(results: list[Stored]) -> list[Table]:
    """Make one table of the errors."""
    rows = [
        [*map(str, point), f"{mean_absolute_error(result, point):.3f}"]
        for result, point in zip(results, PUBLISHED_PDR, strict=True)
    ]
    header = ["vehicles a km", "Hz", "dBm", "subchannels", "mean absolute error of PDR"]
    return [Table("sps against the published curves", header, rows)]


STUDY = Study(
    FIGURE, plan, tables, 4, 1, [FIGURE], draw, lambda _: f"\nReference values: {CREDIT}.\n"
)
