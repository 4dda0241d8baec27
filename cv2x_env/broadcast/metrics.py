"""An episode's metrics, from its counts. TR 37.885, section 6.1.6, defines PRR and PIR."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.ages import age_metrics
from ..core.arrays import Array, ratio
from .counting import BIN_M, BINS, DELIVERED, Counts

# For a `World`.
LABELS = {
    "prr": "packet reception ratio",
    "channel_busy_ratio": "channel busy ratio",
    "mean_age_ms": "mean age of information (ms)",
    "peak_age_ms": "peak age of information (ms)",
    "pir_mean_ms": "mean inter-reception time (ms)",
    "unheard_share": "share of neighbours unheard for 1 s",
    "pir_p99_ms": "99th percentile of inter-reception time (ms)",
    "pdr_300m": "delivery at 300 m",
}
RANGES = {"*_ms": (0, math.inf), "messages": (0, math.inf), "*": (0.0, 1.0)}
LOWER_IS_BETTER = ("*_ms", "*_loss_*", "unheard_share", "channel_busy_ratio")


def episode_metrics(state: Counts, outcomes: Array, names: Sequence[str]) -> dict[str, Array]:
    """One value per world for each metric; NaN where there is nothing to average.

    `outcomes` (W, BINS, outcomes) holds the counts under these `names`.
    """
    totals, gaps_up_to = state.totals, state.gaps.cumsum(axis=1)

    def percentile_ms(share: float) -> Array:
        found = (gaps_up_to >= share * gaps_up_to[:, -1:]).argmax(axis=1)
        return np.where(totals["gaps"] > 0, found, np.nan)

    shares = ratio(outcomes, outcomes.sum(axis=2, keepdims=True))
    kinds = ["pdr" if cause == DELIVERED else f"{name}_loss" for cause, name in enumerate(names)]
    by_distance = {
        f"{kind}_{index * BIN_M}m": shares[:, index, cause]
        for cause, kind in enumerate(kinds)
        for index in range(BINS)
    }
    return {
        "prr": ratio(totals["received"], totals["receivers"]),
        "pir_mean_ms": ratio(totals["gap_ms"], totals["gaps"]),
        "pir_p99_ms": percentile_ms(0.99),
        "pir_p999_ms": percentile_ms(0.999),
        "unheard_share": ratio(totals["unheard"], totals["receivers"]),
        "channel_busy_ratio": ratio(totals["busy_ratio"], totals["packets"]),
        "messages": totals["packets"].copy(),
        **age_metrics(state.ages),
        **by_distance,
    }
