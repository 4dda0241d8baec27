"""Naming, calling and checking a part, which is a user's function or object in a setting."""

import difflib
import functools
import inspect
from collections.abc import Callable
from typing import NoReturn, TypeVar

import numpy as np

from .arrays import Array

Answer = TypeVar("Answer")


class PartError(ValueError):
    """A user's part raised, returned something unusable, or was not passed again."""


class AbsentPart:
    """Stands for a part that a file names, and raises if it turns out to be needed."""

    def __init__(self, setting: str, name: str) -> None:
        self._setting, self.__name__ = setting, name

    def __call__(self, *_: object) -> NoReturn:
        raise PartError(
            f"{self._setting} is the user's own part {self.__name__!r:.80}, and a file holds only "
            f"its name: pass it again as {self._setting}=..., or on the command line as "
            f"--part {self._setting}=module:name"
        )


def check_present(*parts: object) -> None:
    """Raise now, and not at its first call, if one of these is an `AbsentPart`."""
    for part in parts:
        if isinstance(part, AbsentPart):
            part()


def part_name(part: object) -> str:
    """Return the name that files and errors give a part."""
    if isinstance(part, functools.partial):
        return part_name(part.func)
    return str(getattr(part, "__name__", type(part).__name__))


def check_spelling(part: object, base: type, *names: str) -> None:
    """Raise if a part overrides none of `names`, but has an attribute that looks like a typo."""
    if any(inspect.getattr_static(part, name) is not getattr(base, name) for name in names):
        return
    are_methods = callable(getattr(base, names[0]))
    for own in sorted(set(dir(part)) - set(dir(base))):
        if own.startswith("_") or callable(inspect.getattr_static(part, own, None)) != are_methods:
            continue
        for word in (own.lower(), *own.lower().split("_")):
            for meant in difflib.get_close_matches(word, names, n=1, cutoff=0.8):
                raise PartError(
                    f"{part_name(part)}.{own} would never be used; did you mean {meant!r}? If not, "
                    "begin its name with an underscore"
                )


def call_part(
    label: str,
    function: Callable[..., object],
    *arguments: object,
    shape: tuple[int, ...] | None,
    limits: tuple[float, float],
    unit: str = "",
) -> Array:
    """Call a part, and return its answer as finite float64 values within `limits`."""
    answer = called(label, function, *arguments)
    return checked_output(label, answer, shape, limits, unit).astype(float)


def called(label: str, function: Callable[..., Answer], *arguments: object) -> Answer:
    """Call a user's function. If it raises, raise a `PartError` that starts with `label`."""
    try:
        return function(*arguments)
    except Exception as error:
        raise PartError(f"{label} raised {error!r}") from error


def checked_output(
    label: str,
    answer: object,
    shape: tuple[int, ...] | None,
    limits: tuple[float | Array, float | Array] | None = None,
    unit: str = "",
) -> Array:
    """Return `answer` as an array of finite numbers, or raise an error that starts with `label`."""
    try:
        values = np.asarray(answer)
    except (TypeError, ValueError, RuntimeError):
        values = np.asarray(None)
    if values.dtype.kind not in "biuf":
        raise PartError(f"{label} must return an array of numbers, not {answer!r:.60}")
    if shape is not None and values.shape != shape:
        raise PartError(f"{label} returned shape {values.shape}, not {shape}")
    if not np.isfinite(values).all():
        raise PartError(f"{label} returned NaN or infinity")
    if limits is None:
        return values
    low, high = limits
    outside = (values < low) | (values > high)
    if outside.any():
        raise PartError(
            f"{label} returned {values[outside][0]:g}, outside the range "
            f"{np.min(low):g} to {np.max(high):g} {unit}".rstrip()
        )
    return values
