"""`cv2x reproduce sidelink`: our `sps` over the published delivery curves, with nothing fitted."""

import functools
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import Sidelink, evaluate
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table
from cv2x_env.broadcast.counting import BIN_M, BINS
from cv2x_env.core.charts import add_legend, new_chart, save_for_print, series_style
from cv2x_env.core.files import write_csv
from cv2x_env.core.versions import versions
from cv2x_env.worlds.sidelink.state import OUTCOMES

from ..baselines.sidelink.sps import SPS
from ..experiments.jobs import Job

FORMAT_VERSION, FIGURE = 1, "sidelink_pdr"
CREDIT = (
    'Gonzalez-Martin, Sepulcre, Molina-Masegosa and Gozalvez, "Analytical Models of the '
    'Performance of C-V2X Mode 4 Vehicular Communications", IEEE TVT 68(2), 2019 (simulated)'
)
SETTINGS = ("vehicles_per_km", "rate_hz", "power_dbm", "num_subchannels")
DISTANCES_M = (50, 100, 200, 300, 400, 450)
PUBLISHED_PDR = {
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
    """The mean of each metric under `sps`."""
    values: dict[str, Any] = dict(zip(SETTINGS, point, strict=True))
    scenario = Sidelink(**values, max_cycles=_EPISODE_S * values["rate_hz"])
    per_episode = evaluate(SPS(scenario), scenario, episodes, anonymous=False).per_episode
    means = {name: float(np.nanmean(values)) for name, values in per_episode.items()}
    return {"means": means, "versions": versions()}


def mean_absolute_error(result: Stored, point: tuple[int, ...]) -> float:
    """Over the published distances."""
    ours = [result["means"][f"pdr_{distance_m}m"] for distance_m in DISTANCES_M]
    return float(np.abs(np.subtract(ours, PUBLISHED_PDR[point])).mean())  # type: ignore[index]


def plan(episodes: int) -> list[Job]:
    """One job for each published curve."""
    return [
        Job(
            f"sps {point}",
            FORMAT_VERSION,
            {"point": point, "episodes": episodes},
            functools.partial(measure, point, episodes),
        )
        for point in PUBLISHED_PDR
    ]


def write(results: list[Stored], folder: Path) -> Table:
    """Write the figure and its points; return a table of the errors."""
    figure, panels = new_chart(2, 4)
    distances_m, rows, points = np.arange(BINS) * BIN_M, [], []
    lines: dict[str, Any] = {"pdr": {"color": "C0", "lw": 1.5}}
    lines |= {
        f"{cause}_loss": series_style(i) | {"marker": ""} for i, cause in enumerate(OUTCOMES[1:], 1)
    }
    dots: dict[str, Any] = {"color": "black", "marker": "o", "ms": 3, "ls": ""}
    for axes, result in zip(panels, results, strict=True):
        point = tuple(result["point"])
        for name, style in lines.items():
            axes.plot(distances_m, [result["means"][f"{name}_{d}m"] for d in distances_m], **style)
        axes.plot(DISTANCES_M, PUBLISHED_PDR[point], **dots)
        axes.set(xlabel="distance (m)", ylim=(0, 1.02))
        axes.set_title("{} a km, {} Hz,\n{} dBm, {} subchannels".format(*point), size=7)
        rows.append([*map(str, point), f"{mean_absolute_error(result, point):.3f}"])
        points += [
            dict(zip(SETTINGS, point, strict=True))
            | {"distance_m": d, "ours": round(result["means"][f"pdr_{d}m"], 4), "published": theirs}
            for d, theirs in zip(DISTANCES_M, PUBLISHED_PDR[point], strict=True)
        ]
    for axes in panels[::4]:
        axes.set_ylabel("share of packets")
    labels = {"delivered, ours": lines.pop("pdr"), "delivered, published": dots}
    add_legend(figure, labels | {name.replace("_", " "): style for name, style in lines.items()})
    figure.suptitle(f"Points: {CREDIT}", size=6, wrap=True)
    save_for_print(figure, folder, FIGURE)
    write_csv(folder / f"{FIGURE}.csv", points)
    header = ["vehicles a km", "Hz", "dBm", "subchannels", "mean absolute error of PDR"]
    return Table("sps against the published curves", header, rows)
