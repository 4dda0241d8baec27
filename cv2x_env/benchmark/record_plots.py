"""The everyday figures, from the records of one or more policies."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import stdtrit

from ..core.arrays import Array, ratio
from ..core.charts import Style, add_legend, new_chart, plain_labels, save_for_print, series_style
from ..core.files import PathLike, write_csv
from ..core.records import Columns
from ..core.scenario import warn
from .marks import marked

_DISTANCE_BINS, _LEAST_IN_BIN, _QUANTILES = 20, 20, 200
_SPARSE: Style = {"markevery": 0.15}
_NO_SINR_DB = -100  # what earlier releases wrote where they had none
_Curve = tuple[Array, Array]


def _with_receiver(records: Columns) -> Columns:
    """Without the broadcasts that nobody was near, which were neither delivered nor lost."""
    if "distance_m" not in records:
        return records
    kept = ~np.isnan(records["distance_m"])
    return {name: values[kept] for name, values in records.items()}


def delivery_against_distance(records: Columns, farthest_m: float) -> _Curve:
    """The share delivered in even bins of distance, without those that hold too few messages."""
    edges_m = np.linspace(0, farthest_m, _DISTANCE_BINS + 1)
    distance_m = records["distance_m"]
    counts = np.histogram(distance_m, edges_m)[0]
    shares = ratio(np.histogram(distance_m[records["delivered"] > 0], edges_m)[0], counts)
    kept = counts >= min(_LEAST_IN_BIN, counts.max())
    if counts[kept].sum() < counts.sum() / 2:
        warn("most messages lie at distances with too few to draw: raise the number of episodes")
    return ((edges_m[1:] + edges_m[:-1]) / 2)[kept], shares[kept]


def delivery_interval(records: Columns, centres_m: Array, farthest_m: float) -> _Curve:
    """The ends of a 95% interval in the bins with these centres.

    It is Wilson's, for as many independent messages as would vary as much between episodes. With
    one episode, that is between agents.
    """
    episode, agent = list(records.values())[:2]
    groups, group = np.unique(episode if np.ptp(episode) else agent, return_inverse=True)
    edges = (np.arange(len(groups) + 1), np.linspace(0, farthest_m, _DISTANCE_BINS + 1))
    bins = (centres_m / farthest_m * _DISTANCE_BINS).astype(int)
    counts, delivered = (
        np.histogram2d(group, records["distance_m"], edges, weights=weights)[0][:, bins]
        for weights in (None, records["delivered"] > 0)
    )
    total, freedom = counts.sum(axis=0), np.maximum(np.count_nonzero(counts, axis=0) - 1, 1)
    share = ratio(delivered.sum(axis=0), total)
    variance = ratio(((delivered - share * counts) ** 2).sum(axis=0) * (1 + 1 / freedom), total**2)
    size = np.fmin(total, ratio(share * (1 - share), variance))
    width = ratio(stdtrit(freedom, 0.975) ** 2, size)
    half = np.sqrt(width * share * (1 - share) + width**2 / 4)
    return (share + width / 2 - half) / (1 + width), (share + width / 2 + half) / (1 + width)


def sinr_cdf(records: Columns) -> _Curve:
    """Over the messages that were sent, and that a receiver listened to."""
    sinr_db, shares = records["sinr_db"], np.linspace(0, 1, _QUANTILES + 1)
    sinr_db = sinr_db[~np.isnan(sinr_db)]
    if (is_unknown := abs(sinr_db - _NO_SINR_DB) < 1e-4).any():
        warn(
            f"the SINR's CDF leaves out {is_unknown.mean():.1%} of the messages, whose sinr_db of "
            f"{_NO_SINR_DB} stands for none; it was probably low"
        )
    sinr_db = sinr_db[~is_unknown]
    return (np.quantile(sinr_db, shares), shares) if len(sinr_db) else (sinr_db, sinr_db)


def latency_cdf(records: Columns) -> _Curve:
    """Over all messages with a receiver, so it ends at the share that was delivered."""
    latency_ms = _with_receiver(records)["latency_ms"]
    values_ms, counts = np.unique(latency_ms[~np.isnan(latency_ms)], return_counts=True)
    return np.append(0, values_ms), np.append(0, counts.cumsum() / len(latency_ms))


def service_by_agent(records: Columns) -> _Curve:
    """Each agent's satisfied rate in each episode, from the worst served to the best."""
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
    whose columns a world lacks is left out.
    """
    for name, table in records.items():
        if not len(table["episode"]):
            raise ValueError(f"the records of {name} hold no message")
    marks = {name: str(table.get("marks", [""])[0]) for name, table in records.items()}
    shared = set.intersection(*map(set, records.values()))
    agent = list(next(iter(records.values())))[1]
    farthest_m = max(np.nanmax(table.get("distance_m", 0), initial=1) for table in records.values())
    figures: dict[str, tuple[set[str], Callable[[Columns], _Curve], str, str, Style]] = {
        "delivery_against_distance": (
            {"distance_m", "delivered"},
            lambda table: delivery_against_distance(table, farthest_m),
            *("distance (m)", "share of messages delivered", {}),
        ),
        "sinr_cdf": ({"sinr_db"}, sinr_cdf, "SINR (dB)", "share of messages sent", _SPARSE),
        "latency_cdf": (
            *({"latency_ms"}, latency_cdf, "latency (ms)", "share of all messages"),
            _SPARSE | {"drawstyle": "steps-post"},
        ),
        f"service_by_{agent}": (
            *({"satisfied"}, service_by_agent, f"share of {agent}s, worst served first"),
            *("satisfied rate in an episode", _SPARSE),
        ),
    }
    possible = {name: figure for name, figure in figures.items() if figure[0] <= shared}
    for name, (_, curve, x_label, y_label, look) in possible.items():
        figure, (axes,) = new_chart()
        styles = {policy: series_style(index) | look for index, policy in enumerate(records)}
        rows = []
        for policy, table in records.items():
            x, y = curve(table)
            axes.plot(x, y, **styles[policy])
            columns = {x_label: x, y_label: y}
            if name == "delivery_against_distance":
                low, high = delivery_interval(table, x, farthest_m)
                axes.fill_between(x, low, high, color=styles[policy]["color"], alpha=0.15, lw=0)
                if len(x) == 1:  # a band has no width there
                    axes.vlines(x, low, high, color=styles[policy]["color"])
                columns |= {"ci_low": low, "ci_high": high}
            for point in zip(*(values.tolist() for values in columns.values()), strict=True):
                cells = list(zip(columns, point, strict=True))
                rows.append(
                    dict([("policy", policy), *cells[:2], ("marks", marks[policy]), *cells[2:]])
                )
        plain_labels(axes, x_label, y_label)
        axes.set_ylim(-0.02, 1.02)
        handles = {marked(p, [marks[p]]): x | {"markevery": None} for p, x in styles.items()}
        add_legend(figure, handles)
        write_csv(save_for_print(figure, folder, name).with_suffix(".csv"), rows)
    return list(possible)
