"""The figure of one episode against time."""

import numpy as np

from ..core.charts import (
    COLUMN_INCHES,
    add_legend,
    new_chart,
    plain_labels,
    save_for_print,
    series_style,
)
from ..core.files import PathLike, write_columns
from ..core.records import Columns

_MOST_DRAWN = 8


def write_episode_figure(
    series: Columns, agent: str, title: str, folder: PathLike, name: str
) -> str:
    """Draw the first few agents, write all to a CSV file, and return the files' name."""
    figure, panels = new_chart(len(series), size_inches=(COLUMN_INCHES, 1.6))
    steps, agents = next(iter(series.values())).shape
    times_ms = np.arange(1, steps + 1)
    styles = {
        f"{agent} {index}": series_style(index) | {"marker": ""}
        for index in range(min(agents, _MOST_DRAWN))
    }
    for axes, (label, values) in zip(panels, series.items(), strict=True):
        for column, style in zip(values.T, styles.values(), strict=False):
            axes.plot(times_ms, column, **style)
        plain_labels(axes, "time (ms)" * (axes is panels[-1]), label)
    figure.suptitle(title, size=8, parse_math=False)
    add_legend(figure, styles)
    path = save_for_print(figure, folder, name)
    columns = {"time (ms)": times_ms.repeat(agents), agent: np.tile(np.arange(agents), steps)}
    columns["policy"] = np.full(steps * agents, title)
    write_columns(path.with_suffix(".csv"), columns | {k: x.ravel() for k, x in series.items()})
    return path.name
