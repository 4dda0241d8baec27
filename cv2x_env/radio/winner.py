"""Path loss between vehicles at 5.91 GHz, for NumPy arrays of metres."""

import numpy as np

from ..core.arrays import Array

_BREAKPOINT_M = 177.3
_CARRIER_DECADES = np.log10(5.91)


def sidelink_loss_db(distance_m: Array, los: bool) -> Array:
    """In sight: WINNER+ B1, but never less than in free space. Else TR 37.885's NLOS, if more."""
    decades = np.log10(distance_m)
    b1_db = np.where(distance_m < _BREAKPOINT_M, 22.7 * decades + 42.432, 40 * decades + 3.551)
    los_db = np.maximum(b1_db, 20 * decades + 47.852)
    return los_db if los else np.maximum(los_db, 36.85 + 30 * decades + 18.9 * _CARRIER_DECADES)
