"""A user's path loss, written in plain NumPy."""

from collections.abc import Callable
from typing import NamedTuple

from numpy.typing import ArrayLike

from ..core.arrays import Array
from ..core.parts import call_part, part_name

_LIMITS_DB = (0, 400)


class Links(NamedTuple):
    """The links for which your own `path_loss` is called, as flat arrays of one value each.

    Attributes:
        distance_m: The distance between the antennas. It is never below the scenario's minimum.
        los: Whether the link has a line of sight.
        to_base_station: Whether the link ends at the base station, and not at another vehicle.
    """

    distance_m: Array
    los: Array
    to_base_station: Array


PathLoss = Callable[[Links], ArrayLike]  # It returns each link's loss in dB.


def own_loss_db(path_loss: PathLoss, links: Links) -> Array:
    """Call a user's path loss, and check that it returns a valid loss for each link."""
    label, shape = f"path_loss {part_name(path_loss)}", links.distance_m.shape
    return call_part(label, path_loss, links, shape=shape, limits=_LIMITS_DB, unit="dB of loss")
