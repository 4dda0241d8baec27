"""Checking actions against their space."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import NDArray

from .arrays import Array


def checked_actions(name: str, values: Any, space: Any, agents_shape: tuple[int, ...]) -> Array:
    """Return a private copy of `values`, which must hold one action of `space` for each agent."""
    if isinstance(space, Discrete):
        actions: Array = checked_indices(name, values, int(space.n))
    else:
        actions = _as_array(name, values, "numbers")
    if actions.shape != agents_shape + space.shape:
        raise ValueError(
            f"{name} must have shape {agents_shape + space.shape}, not {actions.shape}"
        )
    return actions if isinstance(space, Discrete) else _checked_reals(name, actions, space)


def checked_indices(name: str, values: Any, count: int) -> NDArray[np.int64]:
    """Return a private int64 copy of `values`, each a whole number in [0, count)."""
    given = _as_array(name, values, "whole numbers")
    if given.dtype.kind in "iu":
        indices = given.astype(np.int64, order="C")
        # Seen as unsigned, a negative index is huge, so one pass checks both ends.
        if indices.view(np.uint64).max(initial=0) < count:
            return indices
    elif given.dtype.kind != "f":
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {values!r:.60}")
    wrong = ~((given >= 0) & (given < count) & (given == np.floor(given)))
    _refuse(name, given, wrong, f"a whole number in the range 0 to {count - 1}")
    return given.astype(np.int64, order="C")


def _checked_reals(name: str, given: Array, space: Box) -> Array:
    if given.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be numbers, not {given.tolist()!r:.60}")
    wrong = ~((given >= space.low) & (given <= space.high))
    _refuse(name, given, wrong, f"between {space.low.min():g} and {space.high.max():g}")
    return given.astype(np.float32, order="C")


def _as_array(name: str, values: Any, wanted: str) -> Array:
    try:
        return np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of {wanted}: {error}") from None


def _refuse(name: str, given: Array, wrong: Array, wanted: str) -> None:
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name}{place or ''} must be {wanted}, not {given[tuple(place)]}")
