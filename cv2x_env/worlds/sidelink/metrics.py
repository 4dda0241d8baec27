"""An episode's metrics, from its counts. TR 37.885, section 6.1.6, defines PRR and PIR."""

import numpy as np

from ...core.arrays import Array, ratio
from .state import BIN_M, BINS, DELIVERED, OUTCOMES, State


def episode_metrics(state: State) -> dict[str, Array]:
    """One value per world for each metric; NaN where there is nothing to average."""
    totals, gaps_up_to = state.totals, state.gaps.cumsum(axis=1)

    def percentile_ms(share: float) -> Array:
        found = (gaps_up_to >= share * gaps_up_to[:, -1:]).argmax(axis=1)
        return np.where(totals["gaps"] > 0, found, np.nan)

    shares = ratio(state.outcomes, state.outcomes.sum(axis=2, keepdims=True))
    by_distance = {
        f"{'pdr' if outcome == DELIVERED else f'{name}_loss'}_{index * BIN_M}m": shares[
            :, index, outcome
        ]
        for outcome, name in enumerate(OUTCOMES)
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
        **by_distance,
    }
