"""An episode's metrics, from its running totals."""

import numpy as np

from .state import Array


def episode_metrics(totals: Array, num_ivues: int) -> dict[str, Array]:
    """One value per world for each metric; NaN where there is nothing to average."""

    def ratio(part: str, whole: str) -> Array:
        unknown = np.full(len(totals), np.nan)
        return np.divide(totals[part], totals[whole], out=unknown, where=totals[whole] > 0)

    satisfied_rate = ratio("satisfied", "messages")
    return {
        "score": satisfied_rate * ratio("capacity", "undisturbed_capacity"),
        "sum_capacity": ratio("capacity", "subframes"),
        "satisfied_rate": satisfied_rate,
        "strict_satisfied_rate": ratio("strictly_satisfied", "messages"),
        "delivery_rate": ratio("delivered", "messages"),
        "ivue_satisfied_rate": ratio("ivues_satisfied", "subframes") / num_ivues,
        "v2i_mode_share": ratio("v2i_transmissions", "transmissions"),
        "mean_latency_ms": ratio("latency_ms", "delivered"),
        "mean_power_mw": ratio("power_mw", "transmissions"),
        "messages": totals["messages"].copy(),
    }
