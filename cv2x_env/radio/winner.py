"""Path loss between vehicles at 5.91 GHz, for NumPy arrays of metres."""

import numpy as np

from ..core.arrays import Array

_BREAKPOINT_M = 177.3
_CARRIER_DECADES = np.log10(5.91)


def sidelink_loss_db(distance_m: Array, los: bool) -> Array:
    """Return the path loss of WINNER+ B1, but never less than that of free space.

    Without a line of sight, TR 37.885's NLOS loss applies wherever it is greater.
    """
    decades = np.log10(distance_m)
    b1_db = np.where(distance_m < _BREAKPOINT_M, 22.7 * decades + 42.432, 40 * decades + 3.551)
    los_db = np.maximum(b1_db, 20 * decades + 47.852)
    return los_db if los else np.maximum(los_db, nlos_loss_db(distance_m))


def nlos_loss_db(distance_m: Array) -> Array:
    """Return TR 37.885's path loss between vehicles in different streets."""
    return 36.85 + 30 * np.log10(distance_m) + 18.9 * _CARRIER_DECADES


def highway_loss_db(distance_m: Array) -> Array:
    """Return TR 37.885's path loss on a highway, with a line of sight."""
    return 47.8 + 20 * np.log10(distance_m)


def low_antenna_loss_db(distance_m: Array) -> Array:
    """Return WINNER+ B1's LOS loss for effective heights of 0.5 m (a breakpoint at 19.7 m)."""
    decades = np.log10(distance_m)
    return np.where(distance_m <= 19.7, 42.4 + 22.7 * decades, 20.06 + 40 * decades)
