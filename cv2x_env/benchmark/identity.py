"""Identifying a scenario, a file or a user's code by its content, and not by its name or place."""

import contextlib
import functools
import hashlib
import inspect
import json
import operator
import os
import sys
from argparse import Namespace
from array import array
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from pathlib import Path
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Protocol, runtime_checkable

import numpy as np

from ..core.parts import part_name
from ..core.registry import TASKS, WORLDS, Task
from ..core.scenario import MIXING, WorldSettings
from ..core.settings import Settings
from ..urban.link_model import GENERATORS, LinkModel

_NO_USERS = {"cv2x_env", "cv2x_agents", *sys.stdlib_module_names}  # These are never a user's code.
_INSTALLED = {"site-packages", "dist-packages"}
_POLICY_FILES = ("run.json", "weights.safetensors")
_MAX_DEPTH = 40
_SYSTEM_MODEL = ("link_model", "drops", "evaluation_drops")
_BEFORE_PLAY: dict[str, str] = {}  # It maps a digest after an evaluation to the digest before it.


@runtime_checkable
class _Listable(Protocol):
    """A tensor, a series or a NumPy scalar."""

    def tolist(self) -> object: ...


def file_digest(path: Path) -> str | None:
    """Return the digest of a file or of a run folder's policy, or None if it cannot be read."""
    if (path / _POLICY_FILES[0]).is_file():
        return content_digest([path / name for name in _POLICY_FILES])
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


def input_digests(scenario: WorldSettings) -> dict[str, str | None]:
    """Return the digest of each file that a scenario names, by the name of its setting."""
    return {name: file_digest(Path(path)) for name, path in scenario.named_files().items()}


def run_digests(scenario: WorldSettings) -> dict[str, str | None]:
    """Return the digests of a scenario's files, link model and drops.

    A run folder stores them, and they are checked when its training is resumed.
    """
    parts = scenario.parts()
    own = {name: content_digest(parts[name]) for name in _SYSTEM_MODEL if name in parts}
    return input_digests(scenario) | own


def is_library(module: str, file: str | None = None) -> bool:
    """Whether a module is ours, Python's or installed. `file` is needed if it is not loaded."""
    folders = Path(file or module_file(module) or "").parts
    return _package(module) in _NO_USERS or not _INSTALLED.isdisjoint(folders)


def _package(module: str) -> str:
    return module.partition(".")[0]


def module_file(module: str) -> str | None:
    """Return the file of a loaded module, without making a lazy module load itself."""
    found = sys.modules.get(module)
    names = object.__getattribute__(found, "__dict__") if isinstance(found, ModuleType) else {}
    return file if isinstance(file := names.get("__file__"), str) else None


def content_digest(value: object) -> str:
    """Return a digest of weights, or of a user's function, class or object.

    The digest covers the values and the code that the object uses. A library's code counts only by
    its name. Comments and line numbers do not count.
    """
    digest = hashlib.sha256()
    seen: dict[int, object] = {}  # This keeps each object alive, so that no id is used twice.
    home = str((value if isinstance(value, FunctionType | type) else type(value)).__module__)
    is_users = _package(home) not in _NO_USERS  # This holds even if its package is installed.

    def is_foreign(module: str | None) -> bool:
        module = module or "__main__"
        return is_library(module) and not (is_users and module == home)

    def add(one: object, depth: int, is_in_model: bool = False) -> None:
        if is_in_model and isinstance(one, GENERATORS):
            one = None  # Each drop seeds it anew, so its state says nothing.
        if isinstance(one, bool | int | float | complex | str | bytes | range | None):
            digest.update(one if isinstance(one, bytes) else f"{one!r},".encode())
        elif id(one) in seen:
            digest.update(b"again")
        elif depth < _MAX_DEPTH:
            # Tuples and frozensets are digested in full each time. Python may or may not make equal
            # ones the same object, and the digest must not depend on that.
            if not isinstance(one, tuple | frozenset):
                seen[id(one)] = one
            with contextlib.suppress(Exception):  # An unreadable object must not stop a run.
                for part in parts(one):
                    add(part, depth + 1, is_in_model or isinstance(one, LinkModel))
            digest.update(b";")

    def parts(one: object) -> Iterator[object]:
        if isinstance(one, np.ndarray):
            yield from (one.shape, one.tolist() if one.dtype.hasobject else one.tobytes())
        elif isinstance(one, list | tuple | deque | array):
            yield from one
        elif isinstance(one, set | frozenset):
            yield from sorted(map(content_digest, one))
        elif isinstance(one, Mapping):
            yield from one.items()
        elif isinstance(one, Settings):
            yield from (type(one), one.to_dict(), one.parts())
        elif isinstance(one, os.PathLike):
            yield file_digest(Path(one))
        elif isinstance(one, CodeType):
            yield from (one.co_code, one.co_consts, one.co_names)
        elif isinstance(one, FunctionType | type) and is_foreign(one.__module__):
            yield one.__name__
        elif isinstance(one, FunctionType):
            yield from (one.__code__, one.__defaults__, one.__kwdefaults__, *_used_by(one))
        elif isinstance(one, type):
            own = ((k, x) for k, x in vars(one).items() if k[:2] != "__" or callable(x))
            yield from (one.__bases__, dict(sorted(own)))
        elif isinstance(one, MethodType):
            yield from (one.__func__, one.__self__)
        elif isinstance(one, functools.partial):
            yield from (one.func, one.args, one.keywords)
        elif isinstance(one, property):
            yield one.fget
        elif isinstance(one, staticmethod | classmethod):
            yield one.__func__
        elif isinstance(one, ModuleType):
            yield one.__name__
        elif isinstance(one, _Listable):
            yield one.tolist()
        else:
            yield from (type(one), *_state(one))

    add(value, 0)
    return _BEFORE_PLAY.get(digest.hexdigest()[:16], digest.hexdigest()[:16])


@contextlib.contextmanager
def playing(functions: Sequence[object]) -> Iterator[None]:
    """Keep the digests of these functions the same, whatever they store during the block.

    A function may fill a cache or count its calls, and it is still the same function afterwards.
    """
    before = list(map(content_digest, functions))
    yield
    _BEFORE_PLAY.update(zip(map(content_digest, functions), before, strict=True))


def _used_by(function: FunctionType) -> Iterator[object]:
    """Yield a function's closure, the globals that it names, and those in the user's modules."""

    def names(code: CodeType) -> list[str]:
        inner = (names(one) for one in code.co_consts if isinstance(one, CodeType))
        return [*code.co_names, *(name for some in inner for name in some)]

    for cell in function.__closure__ or ():
        yield cell.cell_contents
    named = names(function.__code__)
    spaces = [function.__globals__]
    for space in spaces:
        for one in (space[name] for name in named if name in space and name[:2] != "__"):
            yield one
            is_users = isinstance(one, ModuleType) and not is_library(one.__name__)
            if is_users and not any(vars(one) is known for known in spaces):
                spaces.append(vars(one))


def _state(one: object) -> Iterator[object]:
    """Yield an object's attributes. For a cached or compiled function, yield the original one."""
    # Python's own objects, such as loggers and locks, mostly add nothing to a digest.
    is_pythons = _package(type(one).__module__) in sys.stdlib_module_names
    if callable(one) and (inner := inspect.unwrap(one)) is not one:
        yield inner
    elif isinstance(one, BuiltinFunctionType | np.ufunc):
        yield one.__name__
    elif not is_library(type(one).__module__):
        yield object.__getstate__(one)
    elif isinstance(one, Enum | SimpleNamespace | Namespace) or not is_pythons:
        yield object.__getstate__(one)
        yield one.__reduce_ex__(4)[1:3]  # This has the data of a compiled class, such as a table.
    elif isinstance(one, operator.itemgetter | operator.attrgetter | Decimal | Fraction):
        yield repr(one)


def wrapper_digest(wrapper: object) -> str:
    """Return a digest of a wrapper's code, and of the plain arguments that it keeps by name."""
    names = inspect.signature(type(wrapper)).parameters.keys() & vars(wrapper)
    given = {name: vars(wrapper)[name] for name in sorted(names)}
    plain = {k: x for k, x in given.items() if isinstance(x, bool | int | float | str | tuple)}
    return content_digest([content_digest(type(wrapper)), plain])


def scenario_digest(settings: Mapping[str, object], anonymous: bool, environment: str = "") -> str:
    """Return a short digest of the settings and of `anonymous`. The reward does not count.

    A setting that a later release added counts only if it differs from its default, so that every
    release gives the same digest.
    """
    plain = json.loads(json.dumps(dict(settings)))
    if environment in WORLDS:
        kind = WORLDS[environment].settings
        fields = kind.__dataclass_fields__
        plain |= {name: fields[name].default for name in kind.reward_fields if name in plain}
        for name in plain.keys() & {*kind.later_fields, *MIXING}:
            if json.dumps(plain[name]) == json.dumps(fields[name].default):
                del plain[name]
    return hashlib.sha256(json.dumps([plain, anonymous], sort_keys=True).encode()).hexdigest()[:8]


def scenario_content(scenario: WorldSettings) -> dict[str, str | None]:
    """Return the digests of a scenario's files and parts, and of a user's own simulator."""
    found = input_digests(scenario) | {k: content_digest(x) for k, x in scenario.parts().items()}
    definition = scenario.definition
    if not is_library(definition.simulator.__module__):
        found["simulator"] = content_digest(definition.simulator)
    return found


def problem_changes(scenario: WorldSettings, base: WorldSettings) -> dict[str, object]:
    """Return the settings of the problem in which `scenario` differs from `base`."""
    names = scenario.to_dict().keys() - scenario.method_fields()
    values = vars(scenario).items()
    return {name: x for name, x in values if name in names and x != vars(base)[name]}


def task_label(task: Task) -> str:
    """Return a task's name, with its version if that is not the present one."""
    is_present = TASKS.get(task.name, task).version == task.version
    return task.name if is_present else f"{task.name} v{task.version}"


def describe_scenario(
    scenario: WorldSettings, files: Mapping[str, str | None] | None = None
) -> str:
    """Describe a scenario as the nearest task or environment id, and the settings that differ.

    `files` are the scenario's `input_digests`. By default they are computed from the files now.
    """
    definition = scenario.definition
    bases = {task_label(task): task.scenario for task in definition.tasks}
    if not any(scenario.same_physics(base) for base in bases.values()):
        with contextlib.suppress(TypeError, ValueError):  # A user's class may have no defaults.
            bases = {definition.id: type(scenario)()} | bases
    found = {
        name: problem_changes(scenario, base)
        for name, base in bases.items()
        if type(base) is type(scenario)
    }
    nearest = min(found, key=lambda name: len(found[name]), default=definition.id)
    changes = found.get(nearest, {})
    digests = files or input_digests(scenario)
    for name, path in scenario.named_files().items():
        if name in digests:
            changes[name] = f"{Path(path).name} ({digests[name]})"
    # A run folder holds only the names of its parts, so it is read with those that are given now.
    for name, own in scenario.parts().items():
        if name in digests and digests[name] != content_digest(own):
            changes[name] = f"another ({digests[name]})"
    return with_changes(nearest, changes)


def with_changes(name: str, changes: Mapping[str, object]) -> str:
    """Return a text such as "light with num_pairs=5". A user's object is shown by its name."""
    plain = (bool, int, float, str, tuple, list, os.PathLike, type(None))
    shown = (f"{k}={x if isinstance(x, plain) else part_name(x)}" for k, x in changes.items())
    return f"{name} with {', '.join(shown)}" if changes else name
