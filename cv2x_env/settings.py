"""The base of frozen settings classes whose errors name the setting."""

import dataclasses
import difflib
import numbers
import os
import types
import typing
from collections.abc import Iterable
from typing import Any, Literal, Self

import numpy as np

_FINITE = (-1e300, 1e300)


class SettingTypeError(TypeError, ValueError):
    """A setting is unknown or of the wrong type. Catching ValueError covers all bad input."""


def setting(default: Any, low: float, high: float) -> Any:
    """Declare a numeric field (or a tuple of numbers) with its inclusive range."""
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the error for a name that is not among `known`, suggesting the nearest."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?"
    return f"unknown {kind} {name!r}; choose from {', '.join(names)}"


def whole_number(name: str, value: Any, low: float, high: float) -> int:
    """Return `value` as an int within the inclusive range, or raise an error that names it."""
    return checked_value(name, value, int, (low, high))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks each field of a dataclass against its annotation and its `setting` range."""

    def __new__(cls, *_: Any, **values: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                raise SettingTypeError(unknown_name("setting", name, known))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            limits = field.metadata.get("range", _FINITE)
            value = checked_value(field.name, getattr(self, field.name), field.type, limits)
            object.__setattr__(self, field.name, value)

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed."""
        return type(self)(**{**self.to_dict(), **changes})

    def to_dict(self) -> dict[str, Any]:
        """Return the fields as plain values that JSON can hold."""
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        return {name: list(value) if isinstance(value, tuple) else value for name, value in values}


def checked_value(
    name: str, value: Any, annotation: Any, limits: tuple[float, float] = _FINITE
) -> Any:
    """Return `value` as the annotated type, or raise an error that names it."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):  # only `X | None` is used
        return None if value is None else checked_value(name, value, arguments[0], limits)
    if origin is Literal:
        if not isinstance(value, str) or value not in arguments:
            raise ValueError(f"{name} must be one of {', '.join(arguments)}, not {value!r}")
        return str(value)
    if origin is tuple:
        items = value.tolist() if isinstance(value, np.ndarray) else value
        _require_type(name, items, (list, tuple, range), "a list")
        return tuple(checked_value(name, item, arguments[0], limits) for item in items)
    if annotation is bool:
        _require_type(name, value, (bool, np.bool_), "true or false")
        return bool(value)
    if annotation is str:
        _require_type(name, value, (str, os.PathLike), "text")
        return os.fspath(value)
    if annotation is int:
        _require_type(name, value, (numbers.Integral,), "a whole number")
    else:
        _require_type(name, value, (numbers.Real,), "a number")
    low, high = limits
    if not low <= value <= high:  # NaN fails here too
        raise ValueError(f"{name} must be between {low:,} and {high:,}, not {value}")
    return annotation(value)


def _require_type(name: str, value: Any, kinds: tuple[type, ...], wanted: str) -> None:
    if not isinstance(value, kinds) or (isinstance(value, bool) and bool not in kinds):
        raise SettingTypeError(f"{name} must be {wanted}, not {value!r}")
