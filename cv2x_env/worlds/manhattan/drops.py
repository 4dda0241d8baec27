"""A user's own drops: where the vehicles stand, and who sends to whom."""

import functools
import hashlib
import numbers
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core import draws
from ...core.arrays import Array, Integer
from ...core.parts import PartError, called, part_name
from ...core.settings import SettingTypeError, whole_number
from ...urban.settings import MOST_DROPS
from .drop_files import read_drops

MOST_RBS = 275
_MOST_VEHICLES = 1000
_MOST_LINKS = 10_000
_REACH_M = 1e7


class DropSizes(NamedTuple):
    """The numbers of vehicles, links and uplinks, which all drops of a scenario share."""

    vehicles: int
    links: int
    uplinks: int

    def __str__(self) -> str:
        return f"{self.vehicles} vehicles, {self.links} links and {self.uplinks} uplinks"


@dataclass(frozen=True, init=False, eq=False)
class Drop:
    """Where the vehicles stand, and who sends to whom, for `Manhattan(drops=...)`.

    All the drops of one scenario must have the same numbers of vehicles, links and uplinks.

    Args:
        positions_m: (V, 2) x and y of each vehicle. The vehicles are numbered from 0 in this order.
        links: (L, 2) the sender and the receiver of each V2V link. Each link is an agent.
        uplinks: (M,) the vehicles that send to the base station. Uplink m is on RB m.

    Raises:
        ValueError: If a shape is wrong, a position is not finite, or a vehicle is unknown.

    Examples:
        >>> drop = cv2x_env.Drop([(0, 0), (20, 0), (100, 4)], links=[(0, 1)], uplinks=[2])
        >>> cv2x_env.Manhattan(drops=[drop]).num_agents
        1
    """

    positions_m: Array
    links: Array
    uplinks: Array

    def __init__(self, positions_m: ArrayLike, links: ArrayLike, uplinks: ArrayLike = ()) -> None:
        places_m = _numbers("positions_m", positions_m, (2,), 2, _MOST_VEHICLES)
        if not (abs(places_m) <= _REACH_M).all():
            raise ValueError(f"positions_m has NaN, or a position beyond {_REACH_M:,.0f} m")
        vars(self)["positions_m"] = places_m
        for name, vehicles in (
            ("links", _numbers("links", links, (2,), 1, _MOST_LINKS)),
            ("uplinks", _numbers("uplinks", uplinks, (), 0, MOST_RBS)),
        ):
            is_known = (vehicles >= 0) & (vehicles < len(places_m)) & (vehicles == vehicles.round())
            if not is_known.all():
                raise ValueError(
                    f"{name} has the unknown vehicle {vehicles[~is_known][0]:g}; the vehicles are "
                    f"0 to {len(places_m) - 1}"
                )
            vars(self)[name] = vehicles.astype(np.int64)
        for sender, _ in self.links[self.links[:, 0] == self.links[:, 1]]:
            raise ValueError(f"links has vehicle {sender} send to itself")
        for values in vars(self).values():
            values.flags.writeable = False

    @property
    def sizes(self) -> DropSizes:
        """The numbers of its vehicles, links and uplinks."""
        return DropSizes(len(self.positions_m), len(self.links), len(self.uplinks))

    @property
    def key(self) -> int:
        """A 64-bit digest of the drop. A drop in a fixed set draws its shadowing from this key."""
        content = b";".join(values.tobytes() for values in vars(self).values())
        return int.from_bytes(hashlib.sha256(content).digest()[:8])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Drop) and self.key == other.key

    def __hash__(self) -> int:
        return self.key


def _numbers(name: str, values: ArrayLike, row: tuple[int, ...], least: int, most: int) -> Array:
    """Return the values as float64, if they have `least` to `most` rows of the shape `row`."""
    try:
        array = np.array(values)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be an array of numbers, not {values!r:.60}")
    if not (array.ndim and array.shape[1:] == row and least <= len(array) <= most):
        wanted = f"({least} to {most:,},{' 2' * len(row)})"
        raise ValueError(f"{name} must have the shape {wanted}, not {array.shape}")
    return array.astype(float)


class DropList(tuple[Drop, ...]):
    """A fixed set of drops, as a scenario holds it."""

    @property
    def __name__(self) -> str:
        """The set's name in tables and run folders. Its digest tells sets of one size apart."""
        digest = hashlib.sha256(repr([drop.key for drop in self]).encode()).hexdigest()
        return f"{len(self)} drop{'s' * (len(self) > 1)} {digest[:6]}"

    def __repr__(self) -> str:
        return self.__name__

    def as_tables(self) -> list[dict[str, Any]]:
        """Return the drops in the form in which a scenario file holds them."""
        return [{name: values.tolist() for name, values in vars(drop).items()} for drop in self]


def as_drops(setting: str, value: Any) -> Any:
    """Check a value of `drops` or `evaluation_drops`, and return the form that a scenario holds."""
    is_only_named = isinstance(value, dict) and "part" in value
    if value is None or callable(value) or isinstance(value, DropList) or is_only_named:
        return value
    if isinstance(value, numbers.Number):
        return whole_number(setting, value, 1, MOST_DROPS)
    if isinstance(value, str | os.PathLike):
        return str(Path(value).absolute())
    listed = [value] if isinstance(value, Drop) else value
    if not (isinstance(listed, list | tuple) and listed):
        raise SettingTypeError(
            f"{setting} must be a function, a list of Drops, a CSV file or a number, "
            f"not {value!r:.60}"
        )
    return _listed({f"{setting}[{index}]": one for index, one in enumerate(listed)})


def _listed(named: Mapping[str, object]) -> DropList:
    """Build a list from drops or tables of their arguments, keyed by labels for error messages."""
    drops: list[Drop] = []
    for label, one in named.items():
        try:
            drop = Drop(**one) if isinstance(one, Mapping) else one
        except (TypeError, ValueError) as error:
            raise ValueError(f"{label}: {error}") from None
        drops.append(_checked(label, drop, drops[0].sizes if drops else None))
    return DropList(drops)


def _checked(label: str, drop: object, sizes: DropSizes | None) -> Drop:
    if not isinstance(drop, Drop):
        raise PartError(f"{label} must be a cv2x_env.Drop, not {drop!r:.60}")
    if sizes and drop.sizes != sizes:
        raise PartError(f"{label} has {drop.sizes}, and the scenario's first drop has {sizes}")
    return drop


@functools.lru_cache(maxsize=8)
def _from_file(path: str, _digest: bytes) -> DropList:
    """Read a file of drops. The result is cached, as a command makes many environments of it."""
    return _listed(read_drops(path))


class OwnDrops:
    """The user's drops under one setting: a fixed set in `kept`, or a function to `draw` from."""

    def __init__(
        self, setting: str, source: str | DropList | Callable[..., Drop], sizes: DropSizes | None
    ) -> None:
        self._source: Any = source
        self._sizes = sizes
        self._label = f"{setting} {source if isinstance(source, str) else part_name(source)}"
        if isinstance(source, str):
            with Path(source).open("rb") as file:
                source = _from_file(source, hashlib.file_digest(file, "sha256").digest())
        self.kept = source if isinstance(source, DropList) else DropList()
        self.first = _checked(self._label, self.kept[0], sizes) if self.kept else self.draw(0)

    def draw(self, key: Integer) -> Drop:
        """Call the function for the copy with this key."""
        drop = called(self._label, self._source, draws.generator(key, draws.OWN_TRAFFIC, 0))
        return _checked(f"the result of {self._label}", drop, self._sizes)


def own_drops(drops: Any, evaluation_drops: Any, sizes: DropSizes) -> list[OwnDrops]:
    """Load the training drops, and then any evaluation drops, so their errors show early."""
    found = [OwnDrops("drops", drops, sizes)]
    if evaluation_drops is not None:
        found.append(OwnDrops("evaluation_drops", evaluation_drops, sizes))
        if shared := set(found[0].kept) & set(found[1].kept):
            raise ValueError(
                f"evaluation_drops must be held out, and drops has {len(shared)} of them too; to "
                "evaluate on the drops of the training, leave evaluation_drops out, or on the "
                "command line --set evaluation_drops=none"
            )
    return found
