"""Reading each setting's meaning from the text under its field."""

import ast
import dataclasses
import functools
import inspect
import json
import textwrap
from itertools import pairwise
from typing import NamedTuple, TypeVar

from .settings import Settings

SettingsType = TypeVar("SettingsType", bound=type[Settings])


class Described(NamedTuple):
    """The name, default, limits and meaning of one setting, as text."""

    name: str
    default: str  # This is written as in a TOML file, or is "none".
    limits: str  # This is empty unless the setting is a number.
    meaning: str
    group: str  # This is the first line of the docstring of the class that explains the setting.


@functools.cache
def _meanings(kind: type) -> dict[str, str]:
    try:
        (definition,) = ast.parse(textwrap.dedent(inspect.getsource(kind))).body
    # A class that was typed at the prompt has no source file.
    except (OSError, TypeError, SyntaxError):
        return {}
    return {
        ast.unparse(field.target): " ".join(str(text.value.value).split())
        for field, text in pairwise(definition.body if isinstance(definition, ast.ClassDef) else ())
        if isinstance(field, ast.AnnAssign)
        and isinstance(text, ast.Expr)
        and isinstance(text.value, ast.Constant)
    }


def describe(kind: type[Settings]) -> list[Described]:
    """Describe every field of a class, and keep the fields of one group together.

    A subclass that changes only a field's default inherits the field's meaning.
    """
    found = []
    for field in dataclasses.fields(kind):
        owner = next((one for one in kind.__mro__ if field.name in _meanings(one)), kind)
        limits = " to ".join(f"{end:,g}" for end in field.metadata.get("range", ()))
        default = "none" if field.default is None else json.dumps(field.default, default=repr)
        summary = vars(owner).get("__doc__") or ""
        group = summary.partition("\n")[0].partition(". ")[0]
        meaning = _meanings(owner).get(field.name, "")
        found.append(Described(field.name, default, limits, meaning, group.rstrip(".")))
    groups = list(dict.fromkeys(one.group for one in found))
    return sorted(found, key=lambda one: groups.index(one.group))


class _Help(str):
    """A class's docstring, completed only when it is asked for, as that reads source files."""

    def __get__(self, _instance: object, kind: type[Settings]) -> str:
        lines = (f"{one.name} = {one.default}: {one.meaning}" for one in describe(kind))
        wrapper = textwrap.TextWrapper(96, initial_indent=" " * 4, subsequent_indent=" " * 8)
        return "\n".join([inspect.cleandoc(self), "", "Settings:", *map(wrapper.fill, lines)])


def with_settings_in_help(kind: SettingsType) -> SettingsType:
    """Make `help()` of a dataclass of settings list each one's default and meaning."""
    kind.__doc__ = _Help(kind.__doc__ or "")
    return kind
