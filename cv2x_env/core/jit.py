"""How kernels are compiled.

There is no fast-math, so a value never depends on its place in a vectorised loop or on the CPU.
"""

import functools
import hashlib
from pathlib import Path
from typing import Any

import numba

from .compiling import Function, cached_jit

# Kernels allocate nothing, so reference counting (_nrt) would only make threads contend.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

_PACKAGE = Path(__file__).parents[1]
_SHARED_SOURCES = (
    "core/jit.py",
    "core/draws.py",
    "core/vector_math.py",
    "radio/*.py",
    "roads/base.py",
)


@functools.cache
def _source_digest(folder: Path) -> str:
    shared = (path for pattern in _SHARED_SOURCES for path in _PACKAGE.glob(pattern))
    paths = sorted({*shared, *folder.glob("*.py")})
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile, at its first call, what Python calls. It is cached, and frees the GIL."""
    # Numba's cache misses edits to callees in other files, so the name carries their sources.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename).parent)}"
    return cached_jit(function, nogil=True, **_OPTIONS)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a scalar function into each caller, so that loops round it vectorise."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)
