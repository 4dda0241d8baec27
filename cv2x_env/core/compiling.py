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
    """Compile with `numba.njit`, and cache the result on disk if a cache folder can be written.

    Numba notices only edits to the function's own file, although it also compiles in the constants
    and functions that the file imports. The function's name therefore gets a digest of those, so
    that an edit to them misses the cache.
    """
    digest = hashlib.sha256(b"".join(map(_source, _OPTIONS_FILES)))
    for part in _compiled_in(function.__globals__, set()):
        digest.update(part)
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so every process compiles for itself.
        return numba.njit(**options)(function)


def _compiled_in(names: dict[str, Any], seen: set[str]) -> Iterator[bytes]:
    """Yield a module's source and constants, and those of each module that it can call into."""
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
    """Return a constant as bytes, which are empty if compiled code cannot read such a value."""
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

    Finding the type of a named tuple of arrays takes longer than a step of one copy.
    """

    def __call__(self, compiled: Any, *arguments: Any) -> Any:
        if compiled not in self:
            is_compiled = hasattr(compiled, "compile")  # This is false under NUMBA_DISABLE_JIT.
            types = tuple(map(numba.typeof, arguments))
            self[compiled] = compiled.compile(types) if is_compiled else compiled
        return self[compiled](*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return SameTypes, ()


def numeric_jit(function: Function) -> Function:
    """Apply `cached_jit` with NumPy's rules for division, so that loops which divide vectorise."""
    return cached_jit(function, error_model="numpy")
