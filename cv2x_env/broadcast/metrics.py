"""An episode's metrics, from its counts. TR 37.885, section 6.1.6, defines PRR and PIR."""

import math
from collections.abc import Sequence

import numpy as np

from ..core.ages import age_metrics
from ..core.arrays import Array, ratio
from .counting import BIN_M, BINS, DELIVERED

# Both sidelinks pass these labels, ranges and directions to their `World`.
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
RANGES = {**dict.fromkeys(("*_ms", "*_per_s", "messages"), (0, math.inf)), "*": (0.0, 1.0)}
LOWER_IS_BETTER = ("*_ms", "*_per_s", "*_loss_*", "unheard_share", "channel_busy_ratio")


def senders_metrics(sums: Array) -> dict[str, Array]:
    """Return the metrics of some senders' packets, over all their receivers.

    `sums` holds the sum of those senders' SERVICE records for each copy.
    """
    return {
        "prr": ratio(sums["received"], sums["receivers"]),
        "pir_mean_ms": ratio(sums["gap_ms"], sums["gaps"]),
        "unheard_share": ratio(sums["unheard"], sums["receivers"]),
        "channel_busy_ratio": ratio(sums["busy_ratio"], sums["packets"]),
        "messages": sums["packets"].copy(),
        **age_metrics(sums),
    }


def road_metrics(gaps: Array, outcomes: Array, names: Sequence[str]) -> dict[str, Array]:
    """Return the metrics that are kept only for the whole road, and not for each sender.

    `outcomes` (copies, BINS, outcomes) holds the counts of the outcomes that `names` lists. A
    metric is NaN where there is nothing to average.
    """
    gaps_up_to = gaps.cumsum(axis=1)

    def percentile_ms(share: float) -> Array:
        found = (gaps_up_to >= share * gaps_up_to[:, -1:]).argmax(axis=1)
        return np.where(gaps_up_to[:, -1] > 0, found, np.nan)

    shares = ratio(outcomes, outcomes.sum(axis=2, keepdims=True))
    kinds = ["pdr" if cause == DELIVERED else f"{name}_loss" for cause, name in enumerate(names)]
    by_distance = {
        f"{kind}_{index * BIN_M}m": shares[:, index, cause]
        for cause, kind in enumerate(kinds)
        for index in range(BINS)
    }
    return {"pir_p99_ms": percentile_ms(0.99), "pir_p999_ms": percentile_ms(0.999), **by_distance}
