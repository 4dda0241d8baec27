"""How kernels are compiled.

There is no fast-math, so a value never depends on its place in a vectorised loop or on the CPU.
"""

from typing import Any

import numba

from .compiling import Function, cached_jit

# Kernels allocate nothing, so reference counting (_nrt) would only make threads contend.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile, at its first call, what Python calls. It is cached, and frees the GIL."""
    return cached_jit(function, nogil=True, **_OPTIONS)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a scalar function into each caller, so that loops round it vectorise."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)
