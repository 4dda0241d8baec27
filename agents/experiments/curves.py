"""Learning curves thinned out for charts."""

import numpy as np

MEASURES = ("return", "sum_capacity", "satisfied_rate")
_POINTS = 40


def binned(rows: list[dict[str, float]]) -> dict[str, list[float]]:
    """Means over equal runs of epochs; `epoch` is each run's last."""
    bins = np.array_split(np.arange(len(rows)), min(_POINTS, len(rows)))
    curve = {name: [float(np.mean([rows[i][name] for i in b])) for b in bins] for name in MEASURES}
    return {"epoch": [int(b[-1]) + 1 for b in bins], **curve}
