"""How kernels are compiled.

There is no fast-math, so a value never depends on its place in a vectorised loop or on the CPU.
"""

import hashlib
from pathlib import Path
from typing import Any

import numba

from ..compiling import Function, cached_jit

# Kernels allocate nothing, so reference counting (_nrt) would only make threads contend.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}

_SOURCE_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. It is cached on disk and releases the GIL."""
    # Numba's cache misses edits to callees in other files, so the name carries all the sources.
    function.__qualname__ += f"_{_SOURCE_DIGEST}"
    return cached_jit(function, nogil=True, **_OPTIONS)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a scalar function into each caller, so that loops round it vectorise."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)
