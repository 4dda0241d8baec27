"""An episode's metrics, from its running totals."""

import numpy as np

from ...core.arrays import Array, ratio


def episode_metrics(totals: Array, service: Array, num_ivues: int) -> dict[str, Array]:
    """One value per world for each metric; NaN where there is nothing to average."""

    def mean(part: str, whole: str) -> Array:
        return ratio(totals[part], totals[whole])

    satisfied_rate = mean("satisfied", "messages")
    kept = mean("capacity", "undisturbed_capacity") if num_ivues else 1
    own_rates = service["satisfied"] / np.maximum(service["messages"], 1)
    pairs = np.count_nonzero(service["messages"], axis=1)  # that had a message
    return {
        "score": satisfied_rate * kept,
        "sum_capacity": mean("capacity", "subframes"),
        "satisfied_rate": satisfied_rate,
        "strict_satisfied_rate": mean("strictly_satisfied", "messages"),
        "delivery_rate": mean("delivered", "messages"),
        "ivue_satisfied_rate": mean("ivues_satisfied", "subframes") / (num_ivues or np.nan),
        "v2i_mode_share": mean("v2i_transmissions", "transmissions"),
        "mean_latency_ms": mean("latency_ms", "delivered"),
        "mean_power_mw": mean("power_mw", "transmissions"),
        "messages": totals["messages"].copy(),
        "fair_score": ratio(np.sqrt(own_rates).sum(axis=1), pairs) ** 2 * kept,
        "jain_index": ratio(own_rates.sum(axis=1) ** 2, pairs * (own_rates**2).sum(axis=1)),
        "longest_gap_ms": np.where(pairs > 0, service["longest_gap_ms"].max(axis=1), np.nan),
    }
