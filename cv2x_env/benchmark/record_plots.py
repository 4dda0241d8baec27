"""The figures of `cv2x plot`, which show the records of policies and the course of one episode."""

from collections.abc import Callable, Mapping

import numpy as np

from ..core.arrays import Array, ratio
from ..core.charts import COLUMN_INCHES, Line, Panel, line_chart, save_for_print, series_style
from ..core.files import PathLike, write_columns, write_csv
from ..core.records import Columns
from ..core.scenario import warn
from .marks import marked
from .report_outputs import FIGURES, check_outputs
from .statistics import student_quantile

_DISTANCE_BINS = 20
_LEAST_IN_BIN = 20
_QUANTILES = 200
_MOST_AGENTS_DRAWN = 8
_NO_SIGNAL_DB = -99.999  # Records stop at -100 dB, which stands for no signal.
_OUR_HEADER = r"policy,(distance \(|SINR \(|latency \(|share of )|time \(ms\),"
_Curve = tuple[Array, Array]


def check_plot_folder(folder: PathLike) -> None:
    """Raise if the figures cannot be written there, or would replace files of another kind."""
    names = ("delivery_against_distance", "sinr_cdf", "latency_cdf", "service_by_*", "episode_*")
    points = {f"{name}.csv": _OUR_HEADER for name in names}
    check_outputs(folder, points | {name + FIGURES: None for name in names})


def _with_receiver(records: Columns) -> Columns:
    """Leave out the broadcasts with no receiver near, which were neither delivered nor lost."""
    if "distance_m" not in records:
        return records
    kept = ~np.isnan(records["distance_m"])
    return {name: values[kept] for name, values in records.items()}


def delivery_against_distance(records: Columns, farthest_m: float) -> _Curve:
    """Return the centres of even bins of distance, and the share delivered in each.

    Bins that hold too few messages are left out.
    """
    edges_m = np.linspace(0, farthest_m, _DISTANCE_BINS + 1)
    distance_m = records["distance_m"]
    counts = np.histogram(distance_m, edges_m)[0]
    shares = ratio(np.histogram(distance_m[records["delivered"] > 0], edges_m)[0], counts)
    kept = counts >= min(_LEAST_IN_BIN, counts.max())
    if counts[kept].sum() < counts.sum() / 2:
        warn("most messages lie at distances with too few to draw: raise the number of episodes")
    return ((edges_m[1:] + edges_m[:-1]) / 2)[kept], shares[kept]


def delivery_interval(records: Columns, centres_m: Array, farthest_m: float) -> _Curve:
    """Return the ends of a 95% interval of the share delivered, in the bins with these centres.

    It is Wilson's interval. The messages of one episode are correlated, so it uses an effective
    number of messages, which follows from the variance between episodes. With only one episode, it
    uses the variance between agents.
    """
    episode, agent = list(records.values())[:2]
    groups, group = np.unique(episode if np.ptp(episode) else agent, return_inverse=True)
    edges = (np.arange(len(groups) + 1), np.linspace(0, farthest_m, _DISTANCE_BINS + 1))
    bins = (centres_m / farthest_m * _DISTANCE_BINS).astype(int)
    counts, delivered = (
        np.histogram2d(group, records["distance_m"], edges, weights=weights)[0][:, bins]
        for weights in (None, records["delivered"] > 0)
    )
    total = counts.sum(axis=0)
    freedom = np.maximum(np.count_nonzero(counts, axis=0) - 1, 1)
    share = ratio(delivered.sum(axis=0), total)
    variance = ratio(((delivered - share * counts) ** 2).sum(axis=0) * (1 + 1 / freedom), total**2)
    size = np.fmin(total, ratio(share * (1 - share), variance))
    width = ratio(student_quantile(freedom) ** 2, size)
    half = np.sqrt(width * share * (1 - share) + width**2 / 4)
    return (share + width / 2 - half) / (1 + width), (share + width / 2 + half) / (1 + width)


def sinr_cdf(records: Columns) -> _Curve:
    """Return the CDF of the SINR, over the messages that were sent and that had a listener.

    Messages without any signal count as the lowest, so the curve starts at their share.
    """
    sinr_db = records["sinr_db"][~np.isnan(records["sinr_db"])]
    heard_db = sinr_db[sinr_db > _NO_SIGNAL_DB]
    if not len(heard_db):
        return heard_db, heard_db
    shares = np.linspace(0, 1, _QUANTILES + 1)
    unheard = 1 - len(heard_db) / len(sinr_db)
    return np.quantile(heard_db, shares), unheard + (1 - unheard) * shares


def latency_cdf(records: Columns) -> _Curve:
    """Return the CDF of the latency over all messages with a receiver.

    A lost message has no latency, so the curve ends at the share that was delivered.
    """
    latency_ms = _with_receiver(records)["latency_ms"]
    values_ms, counts = np.unique(latency_ms[~np.isnan(latency_ms)], return_counts=True)
    return np.append(0, values_ms), np.append(0, counts.cumsum() / len(latency_ms))


def service_by_agent(records: Columns) -> _Curve:
    """Return the quantiles of the satisfied rates that the agents had in single episodes."""
    records = _with_receiver(records)
    if not len(records["satisfied"]):
        return np.zeros(0), np.zeros(0)
    episode, agent = (values.astype(np.int64) for values in list(records.values())[:2])
    _, which = np.unique(episode * (agent.max() + 1) + agent, return_inverse=True)
    rates = np.bincount(which, records["satisfied"]) / np.bincount(which)
    shares = np.linspace(0, 1, _QUANTILES + 1)
    return shares, np.quantile(rates, shares, method="inverted_cdf")


def write_record_figures(records: Mapping[str, Columns], folder: PathLike) -> list[str]:
    """Write each figure as PNG and PDF, with its points as CSV, and return their names.

    `records` has each policy's table. Its column `marks`, if any, goes into the legend. A figure
    is left out if any table lacks the columns that it needs.
    """
    for name, table in records.items():
        if not len(table["episode"]):
            raise ValueError(f"the records of {name} hold no message")
    marks = {name: str(table.get("marks", [""])[0]) for name, table in records.items()}
    shared = set.intersection(*map(set, records.values()))
    agent = list(next(iter(records.values())))[1]
    farthest_m = max(np.nanmax(table.get("distance_m", 0), initial=1) for table in records.values())

    def delivery(table: Columns) -> _Curve:
        centres_m, shares = delivery_against_distance(table, farthest_m)
        return centres_m, np.array([shares, *delivery_interval(table, centres_m, farthest_m)])

    written = []

    def write(name: str, curve: Callable[[Columns], _Curve], *labels: str, **look: object) -> None:
        lines = []
        points = []
        for index, (policy, table) in enumerate(records.items()):
            x, y = curve(table)
            style = series_style(index) | look
            lines.append(Line(marked(policy, [marks[policy]]), x, y, style, band=True))
            for place, mean, *ends in np.vstack([x, y]).T.tolist():
                point = {
                    "policy": policy,
                    labels[0]: place,
                    labels[1]: mean,
                    "marks": marks[policy],
                }
                points.append(point | dict(zip(("ci_low", "ci_high"), ends, strict=False)))
        figure = line_chart([Panel(labels[0], labels[1], lines, options={"ylim": (-0.02, 1.02)})])
        write_csv(save_for_print(figure, folder, name).with_suffix(".csv"), points)
        written.append(name)

    if {"distance_m", "delivered"} <= shared:
        write("delivery_against_distance", delivery, "distance (m)", "share of messages delivered")
    if "sinr_db" in shared:
        write("sinr_cdf", sinr_cdf, "SINR (dB)", "share of messages sent", markevery=0.15)
    if "latency_ms" in shared:
        labels = ("latency (ms)", "share of all messages")
        write("latency_cdf", latency_cdf, *labels, markevery=0.15, drawstyle="steps-post")
    if "satisfied" in shared:
        labels = (f"share of {agent}s, worst served first", "satisfied rate in an episode")
        write(f"service_by_{agent}", service_by_agent, *labels, markevery=0.15)
    return written


def write_episode_figure(
    series: Columns, agent: str, title: str, folder: PathLike, name: str
) -> str:
    """Draw the first few agents against time, write all to a CSV file, and return the files' name.

    `series` has an array (steps, agents) for each panel, under its label.
    """
    steps, agents = next(iter(series.values())).shape
    times_ms = np.arange(1, steps + 1)
    panels: list[Panel] = []
    for label, values in series.items():
        lines = [
            Line(f"{agent} {index}", times_ms, column, series_style(index) | {"marker": ""})
            for index, column in enumerate(values.T[:_MOST_AGENTS_DRAWN])
        ]
        panels.append(Panel("time (ms)", label, lines, "" if panels else title))
    path = save_for_print(line_chart(panels, 1, (COLUMN_INCHES, 1.7)), folder, name)
    columns = {"time (ms)": times_ms.repeat(agents), agent: np.tile(np.arange(agents), steps)}
    columns["policy"] = np.full(steps * agents, title)
    write_columns(path.with_suffix(".csv"), columns | {k: x.ravel() for k, x in series.items()})
    return path.name
