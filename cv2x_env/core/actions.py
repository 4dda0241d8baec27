"""The space of hybrid actions, and checking actions against their space."""

import math
from collections.abc import Sequence

import numpy as np
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike, NDArray

from .arrays import Array
from .jit import inline
from .vector_math import f32

ActionSpace = Discrete | Box
# This empty array has the type and the axes that `as_numbers` gives.
NO_ACTIONS = np.zeros((0, 0, 0), np.float32)


class HybridSpace(Box):
    """Discrete choices and a continuous power, as numbers from -1 to 1.

    Each choice is one number, whose range is cut into equal bins. The last number is the power.
    There, -1 is the lowest power, which means silence in an environment that allows silence.

    Args:
        choices: How many values each choice has, such as `(num_rbs, 2)` for the RB and the mode.
        num_values: How many continuous numbers follow. Only `WithControls` makes more than one.

    Examples:
        >>> space = cv2x_env.HybridSpace((4, 2))
        >>> space.encode(3, 0.5).tolist()  # RB 1 in mode 1
        [-0.25, 0.5, 0.5]
    """

    def __init__(self, choices: Sequence[int], num_values: int = 1) -> None:
        self.choices = tuple(int(count) for count in choices)
        super().__init__(-1, 1, (len(self.choices) + num_values,), np.float32)

    @property
    def num_values(self) -> int:
        """The number of continuous values that follow the choices."""
        return self.shape[0] - len(self.choices)

    @property
    def num_choices(self) -> int:
        """The number of combinations of all the choices."""
        return math.prod(self.choices)

    def encode(self, choice: ArrayLike, power: ArrayLike) -> Array:
        """Make actions from choices and powers. The two arguments broadcast against each other.

        Args:
            choice: The index of a combination, in which the first choice changes slowest.
            power: The power, from -1 to 1. With several continuous values, its shape is (...,
                num_values).

        Returns:
            float32 (..., size), with each choice at the middle of its bin.
        """
        bins = np.unravel_index(checked_indices("choice", choice, self.num_choices), self.choices)
        middles = [(2 * one + 1) / count - 1 for one, count in zip(bins, self.choices, strict=True)]
        values = [power] if self.num_values == 1 else list(np.moveaxis(np.asarray(power), -1, 0))
        return np.stack(np.broadcast_arrays(*middles, *values), axis=-1).astype(np.float32)

    def decode(self, actions: Array) -> tuple[Array, Array]:
        """Split actions, as the reverse of `encode`.

        Args:
            actions: (..., size), within the space.

        Returns:
            The index of each combination, and the power from -1 to 1, both (...). Several
                continuous values come as (..., num_values).
        """
        choice = np.zeros(actions.shape[:-1], np.int64)
        for place, count in enumerate(self.choices):
            bins = np.minimum((actions[..., place] + 1) / 2 * count, count - 1)
            choice = choice * count + bins.astype(np.int64)
        return choice, actions[..., -1] if self.num_values == 1 else actions[
            ..., -self.num_values :
        ]


@inline
def bin_of(number: float, count: int) -> int:
    """Return which of `count` choices a `HybridSpace`'s number stands for. Kernels call this."""
    return min(max(int((number + f32(1)) * f32(0.5) * f32(count)), 0), count - 1)


def as_numbers(actions: Array) -> Array:
    """Convert any actions to float32 (copies, agents, numbers), so that a kernel compiles once."""
    numbers = actions.astype(f32, "C")
    return numbers if numbers.ndim == 3 else numbers[..., None]


def checked_actions(
    name: str, values: object, space: ActionSpace, agents_shape: tuple[int, ...]
) -> Array:
    """Return a private copy of `values`, which must hold one action of `space` for each agent.

    Continuous actions are clipped to their bounds, as a Gaussian policy's samples lie beyond them.
    """
    if isinstance(space, Discrete):
        actions: Array = checked_indices(name, values, int(space.n))
    else:
        actions = _as_array(name, values, "numbers")
    if actions.shape != (shape := agents_shape + (space.shape or ())):
        raise ValueError(f"{name} must have shape {shape}, not {actions.shape}")
    if isinstance(space, Discrete):
        return actions
    if actions.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be numbers, not {actions.tolist()!r:.60}")
    is_hybrid = isinstance(space, HybridSpace) and actions.dtype.kind == "f"
    if not (is_hybrid and _largest(abs(actions)) <= 1):
        _refuse(name, actions, ~np.isfinite(actions), "finite")
        actions = actions.clip(space.low, space.high)
    return actions.astype(np.float32, order="C")


def checked_indices(name: str, values: object, count: int) -> NDArray[np.int64]:
    """Return a private int64 copy of `values`, each a whole number in [0, count)."""
    given = _as_array(name, values, "whole numbers")
    if given.dtype.kind in "iu":
        indices = given.astype(np.int64, order="C")
        # Seen as unsigned, a negative index is huge, so one pass checks both ends.
        if _largest(indices.view(np.uint64)) < count:
            return indices
    elif given.dtype.kind != "f":
        raise ValueError(f"{name} must be a whole number from 0 to {count - 1}, not {values!r:.60}")
    wrong = ~((given >= 0) & (given < count) & (given == np.floor(given)))
    _refuse(name, given, wrong, f"a whole number in the range 0 to {count - 1}")
    return given.astype(np.int64, order="C")


def _largest(values: Array) -> float:
    """Return the largest value, or NaN if there is a NaN.

    On the few actions of one step, this takes a quarter of the time of `max`.
    """
    return values.item(values.argmax()) if values.size else 0


def _as_array(name: str, values: object, wanted: str) -> Array:
    try:
        return np.asarray(values)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of {wanted}: {error}") from None


def _refuse(name: str, given: Array, wrong: Array, wanted: str) -> None:
    if wrong.any():
        place = np.argwhere(wrong)[0].tolist()
        raise ValueError(f"{name}{place or ''} must be {wanted}, not {given[tuple(place)]}")
