"""Age of information: the time since the newest message that a receiver has got was made.

It starts at 0 with a new link, and rises without steps until a delivery cuts it back.
"""

import numpy as np

from .arrays import Array, Record, ratio
from .jit import inline

# An agent's sums over its links: the time watched, the area under the age, and its peaks.
AGE_TOTALS = np.dtype([(name, "f8") for name in ("link_ms", "area_ms2", "peaks", "peak_ms")])


def age_cap_ms(interval_ms: float) -> float:
    """The most that an age counts for, given the mean time between a link's messages.

    Without a cap, a link that gets nothing would make the mean grow with the episode.
    """
    return max(1000.0, 2.0 * interval_ms)


@inline
def age_by_a_subframe(
    totals: Record, age_ms: int, is_delivered: bool, latency_ms: int, cap_ms: float
) -> int:
    """Count 1 ms of one link, which may end in a delivery, and return its age after that."""
    totals.link_ms += 1
    totals.area_ms2 += min(age_ms + 0.5, cap_ms)
    totals.peaks += is_delivered
    totals.peak_ms += is_delivered * min(age_ms + 1.0, cap_ms)
    return latency_ms if is_delivered else age_ms + 1


def age_metrics(totals: Array) -> dict[str, Array]:
    """From AGE_TOTALS (worlds,). A link that gets nothing has no peak, and shows in the mean."""
    return {
        "mean_age_ms": ratio(totals["area_ms2"], totals["link_ms"]),
        "peak_age_ms": ratio(totals["peak_ms"], totals["peaks"]),
    }
