"""Users' own metrics, as functions of one episode's records."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from ..core.parts import PartError, called, checked_output, part_name
from ..core.records import Columns
from ..core.settings import SettingTypeError

OwnMetrics = Mapping[str, Callable[[Columns], ArrayLike | None]]
_NOT_A_STEP = ". These are an episode's records: for a step's info, use cv2x_env.per_step"


def checked_metrics(metrics: OwnMetrics | None) -> OwnMetrics:
    """Return the metrics, and raise unless they map names to functions."""
    metrics = {} if metrics is None else metrics
    if not isinstance(metrics, Mapping) or not all(
        isinstance(name, str) and name and callable(one) for name, one in metrics.items()
    ):
        raise SettingTypeError(f"metrics must map names to functions, not be {metrics!r:.60}")
    return metrics


def free_names(
    metrics: Iterable[str], ours: Iterable[str], spelt: Callable[[str], str] = str
) -> dict[str, str]:
    """Choose a column or file name for each metric, with "own_" before it if it is taken.

    `ours` are the names that are taken. Two names are the same if `spelt` makes them the same.
    """
    taken = set(map(spelt, ours))
    names = {name: name for name in metrics}
    for metric in names:
        while spelt(names[metric]) in taken:
            names[metric] = f"own_{names[metric]}"
        taken.add(spelt(names[metric]))
    return names


def called_on(
    label: str, function: Callable[[Columns], object], columns: Columns, hint: str = ""
) -> object:
    """Call a metric on copies of the columns. If it raises `KeyError`, the error lists them."""
    try:
        return called(label, function, {key: x.copy() for key, x in columns.items()})
    except PartError as error:
        if not isinstance(error.__cause__, KeyError):
            raise
        raise PartError(f"{error}; it is given {', '.join(columns)}{hint}") from error.__cause__


def measure(metrics: OwnMetrics, records: Columns, episodes: range) -> Columns:
    """Compute each metric in each episode. It is NaN if the episode has no row or it gives None."""
    starts = np.searchsorted(records["episode"], [*episodes, episodes.stop])
    found = {name: np.full(len(episodes), np.nan) for name in metrics}
    for name, function in metrics.items():
        for place, episode in enumerate(episodes):
            rows = slice(starts[place], starts[place + 1])
            if rows.start == rows.stop:
                continue
            label = f"metric {name!r} ({part_name(function)}), in episode {episode},"
            episode_rows = {key: x[rows] for key, x in records.items()}
            answer = called_on(label, function, episode_rows, _NOT_A_STEP)
            if answer is not None:
                found[name][place] = checked_output(label, answer, ())
    return found
