"""How kernels are compiled.

There is no fast-math, so a value never depends on its place in a vectorised loop or on the CPU.
"""

from typing import Any

import numba

from .compiling import Function, cached_jit

_NEWEST_TESTED = (0, 68)  # A newer Numba may lack the private parts that our shortcuts replace.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "_nrt": False,  # Kernels allocate nothing, so counting references only makes threads contend.
    "no_cfunc_wrapper": True,
}
if numba.version_info.short <= _NEWEST_TESTED:
    from .jit_shortcuts import QuickCompiler

    _OPTIONS["pipeline_class"] = QuickCompiler
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, at its first call. It is cached, and frees the GIL."""
    return cached_jit(function, nogil=True, **_OPTIONS)


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inline(function: Function) -> Function:
    """Compile a scalar function into each caller, so that loops round it vectorise."""
    return numba.njit(forceinline=True, **_INNER_OPTIONS)(function)
