"""The base of frozen settings classes whose errors name the setting."""

import dataclasses
import difflib
import numbers
import os
import types
import typing
from collections.abc import Iterable
from typing import Any, ClassVar, Literal, Self, TypeVar

import numpy as np

from .parts import AbsentPart, part_name

Default = TypeVar("Default")
_FINITE = (-1e300, 1e300)


class SettingTypeError(TypeError, ValueError):
    """A setting is unknown or of the wrong type. Catching ValueError covers all bad input."""


def setting(default: object, low: float, high: float) -> Any:
    """Declare a numeric field of a `WorldSettings`, or a tuple of numbers, with its range.

    A string under the field explains the setting, and `cv2x settings` shows it.

    Args:
        default: Its value unless one is given.
        low: The lowest value that is allowed.
        high: The highest value that is allowed.

    Returns:
        A dataclass field.
    """
    return dataclasses.field(default=default, metadata={"range": (low, high)})


def one_of(default: Default, values: tuple[float, ...]) -> Default:
    """Declare a numeric field that takes only these values."""
    return dataclasses.field(default=default, metadata={"values": values})


def part(
    *choices: str | None, methods: tuple[str, ...] = ("__call__",), takes_text: bool = False
) -> Any:
    """Declare a field that takes one of `choices` (the first by default), or a user's object."""
    metadata = {"choices": choices, "methods": methods, "takes_text": takes_text}
    return dataclasses.field(default=choices[0], metadata=metadata)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Word the error for a name that is not among `known`, suggesting the nearest."""
    names = list(known)
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    if nearest:
        return f"unknown {kind} {name!r}; did you mean {nearest[0]!r}?"
    return f"unknown {kind} {name!r}; choose from {', '.join(names)}"


def whole_number(name: str, value: object, low: float, high: float) -> int:
    """Return `value` as an int within the inclusive range, or raise an error that names it."""
    return checked_value(name, value, int, (low, high))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    """Checks each field of a dataclass against its annotation and its `setting` range."""

    # Each object has its own set of the names that were given. It is not a field, so `==` ignores
    # it.
    _given: ClassVar[frozenset[str]]

    def __new__(cls, *positional: object, **values: object) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]
        for name in values:
            if name not in known:
                raise SettingTypeError(unknown_name("setting", name, known))
        settings = super().__new__(cls)
        given = {*values, *cls.__match_args__[: len(positional)]}
        object.__setattr__(settings, "_given", frozenset(given))
        return settings

    def __setstate__(self, state: dict[str, object]) -> None:
        """Restore a pickle. One of an earlier release counts all its settings as given."""
        vars(self).update(state if "_given" in state else vars(type(self)(**state)))

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if "choices" in field.metadata:
                _check_part(field.name, value, **field.metadata)
            else:
                kind = field.type
                # The class's module postpones the evaluation of annotations.
                if isinstance(kind, str):
                    kind = typing.get_type_hints(type(self))[field.name]
                limits = field.metadata.get("range", _FINITE)
                object.__setattr__(self, field.name, checked_value(field.name, value, kind, limits))
                if "values" in field.metadata and value not in field.metadata["values"]:
                    allowed = ", ".join(map(str, field.metadata["values"]))
                    raise ValueError(f"{field.name} must be one of {allowed}, not {value}")

    def replace(self, **changes: object) -> Self:
        """Make a changed copy.

        Args:
            **changes: New values, by the settings' names.

        Returns:
            The copy, checked as a new object is.
        """
        return type(self)(**self.given() | changes)

    def given(self) -> dict[str, Any]:
        """The settings that the constructor or `replace` got, even at their default values."""
        return {name: getattr(self, name) for name in sorted(self._given)}

    def to_dict(self) -> dict[str, Any]:
        """List every setting.

        Returns:
            Plain values that JSON can hold. A user's own function or object appears only by its
                name.
        """
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        plain = {name: list(x) if isinstance(x, tuple) else x for name, x in values.items()}
        return plain | {name: {"part": part_name(own)} for name, own in self.parts().items()}

    def kernel_numbers(self, kind: type["Settings"], *more: str) -> dict[str, Any]:
        """Collect for a kernel the attributes in `more`, and the plain numeric fields of `kind`."""
        names = (one.name for one in dataclasses.fields(kind) if one.type in (int, float, bool))
        return {name: getattr(self, name) for name in (*names, *more)}

    def parts(self) -> dict[str, object]:
        """Return the fields that hold a user's own function or object, by name."""
        names = (field.name for field in dataclasses.fields(self) if "choices" in field.metadata)
        values = {name: getattr(self, name) for name in names}
        return {name: x for name, x in values.items() if not isinstance(x, str | int | None)}

    def changed(self) -> dict[str, Any]:
        """Return the items of `to_dict` that differ from their defaults."""
        fields = self.__dataclass_fields__
        plain = self.to_dict().items()
        return {name: x for name, x in plain if getattr(self, name) != fields[name].default}


def _check_part(
    name: str,
    value: object,
    choices: tuple[str | None, ...],
    methods: tuple[str, ...],
    takes_text: bool,
) -> None:
    if isinstance(value, dict) and "part" in value:
        AbsentPart(name, value["part"])()
    if isinstance(value, str | None):
        if takes_text or value in choices:
            return
    elif isinstance(value, type):
        raise SettingTypeError(f"{name} must be an object, not a class: {value.__name__}()")
    elif isinstance(value, AbsentPart) or all(
        callable(getattr(value, method, None)) for method in methods
    ):
        return
    own = "a function" if methods == ("__call__",) else f"an object with {' and '.join(methods)}"
    named = ", ".join(choice for choice in choices if choice)
    wanted = f"one of {named}, or {own}" if named else own
    raise SettingTypeError(f"{name} must be {wanted}, not {value!r:.60}")


def checked_value(
    name: str, value: Any, annotation: Any, limits: tuple[float, float] = _FINITE
) -> Any:
    """Return `value` as the annotated type, or raise an error that names it."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin in (types.UnionType, typing.Union):  # The only union that settings use is `X | None`.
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
    if not low <= value <= high:  # NaN fails this check too.
        raise ValueError(f"{name} must be between {low:,} and {high:,}, not {value}")
    return annotation(value)


def _require_type(name: str, value: object, kinds: tuple[type, ...], wanted: str) -> None:
    if not isinstance(value, kinds) or (isinstance(value, bool) and bool not in kinds):
        raise SettingTypeError(f"{name} must be {wanted}, not {value!r}")
