"""Age of information: the time since the newest message that a receiver has got was made.

The age of a new link is 0. It rises continuously with time, until a delivery cuts it back.
"""

import numpy as np

from .arrays import Array, Record, ratio
from .jit import inline

# Each agent keeps these sums over its links: the time observed, the area under the curve of the
# age, the number of peaks, and the sum of their heights.
AGE_TOTALS = np.dtype([(name, "f8") for name in ("link_ms", "area_ms2", "peaks", "peak_ms")])


def age_cap_ms(interval_ms: float) -> float:
    """Return the age at which the metrics cap a link, from the mean time between its messages.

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
    """Compute the mean age and the peak age from records of `AGE_TOTALS`, of shape (copies,).

    A link that receives nothing has no peak, so it shows only in the mean age.
    """
    return {
        "mean_age_ms": ratio(totals["area_ms2"], totals["link_ms"]),
        "peak_age_ms": ratio(totals["peak_ms"], totals["peaks"]),
    }
