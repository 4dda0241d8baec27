"""A user's path loss, written in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.parts import call_part, part_name

_LIMITS_DB = (0, 400)


class Links(NamedTuple):
    """What your own `path_loss` is given: flat arrays, with one entry for each link.

    Attributes:
        distance_m: Between the antennas, and never below the scenario's least.
        los: Whether nothing is in the way.
        to_base_station: Whether it ends there, and not at another vehicle.
    """

    distance_m: Array
    los: Array
    to_base_station: Array


PathLoss = Callable[[Links], ArrayLike]  # gives each link's loss in dB


def own_loss_db(path_loss: PathLoss, links: Links) -> Array:
    """Call it, and check that it gives each link a loss."""
    label, shape = f"path_loss {part_name(path_loss)}", links.distance_m.shape
    return call_part(label, path_loss, links, shape=shape, limits=_LIMITS_DB, unit="dB of loss")
