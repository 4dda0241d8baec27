"""Compiling with Numba, so that the cache is never stale and a read-only install still works."""

import functools
import hashlib
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
PACKAGES = ("cv2x_env", "cv2x_agents")
_OPTIONS_FILES = [str(Path(__file__).with_name(name)) for name in ("jit.py", "jit_shortcuts.py")]


def cached_jit(function: Function, **options: Any) -> Function:
    """`numba.njit`, cached on disk wherever a cache folder can be written.

    Numba notices an edit to the function's own file alone, although it compiles in the constants
    and functions that the file imports. So the name carries a digest of those.
    """
    digest = hashlib.sha256(b"".join(map(_source, _OPTIONS_FILES)))
    for part in _compiled_in(function.__globals__, set()):
        digest.update(part)
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder: compile in every process
        return numba.njit(**options)(function)


def _compiled_in(names: dict[str, Any], seen: set[str]) -> Iterator[bytes]:
    """A module's source and constants, and those of each module whose functions it can call."""
    seen.add(names["__name__"])
    yield _source(names.get("__file__"))
    for name, value in list(names.items()):
        if isinstance(value, numba.core.dispatcher.Dispatcher):
            theirs = value.py_func.__globals__
        elif isinstance(value, ModuleType) and value.__name__.startswith(PACKAGES):
            theirs = vars(value)
        else:
            if not name.startswith("__"):
                yield _constant(value)
            continue
        if theirs["__name__"] not in seen and "__path__" not in theirs:
            yield from _compiled_in(theirs, seen)


def _constant(value: object) -> bytes:
    """Empty for what compiled code cannot read."""
    if isinstance(value, np.ndarray | np.generic):
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    if isinstance(value, tuple):
        return b",".join(map(_constant, value))
    return f"{value!r};".encode() if isinstance(value, int | float | str | np.dtype) else b""


@functools.cache
def _source(path: str | None) -> bytes:
    return (
        hashlib.sha256(Path(path).read_bytes()).digest() if path and Path(path).is_file() else b""
    )


class SameTypes(dict[Any, Callable[..., Any]]):
    """Calls compiled functions whose arguments' types never change, and checks those only once.

    Finding the type of a named tuple of arrays takes longer than one world's step.
    """

    def __call__(self, compiled: Any, *arguments: Any) -> Any:
        if compiled not in self:
            is_compiled = hasattr(compiled, "compile")  # not under NUMBA_DISABLE_JIT
            types = tuple(map(numba.typeof, arguments))
            self[compiled] = compiled.compile(types) if is_compiled else compiled
        return self[compiled](*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return SameTypes, ()


def numeric_jit(function: Function) -> Function:
    """`cached_jit` with NumPy's rules for division, without which no loop over one vectorises."""
    return cached_jit(function, error_model="numpy")
