"""Compiling with Numba so that a read-only install still works."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def cached_jit(function: Function, **options: Any) -> Function:
    """`numba.njit`, cached on disk wherever a cache folder can be written."""
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable folder: compile in every process
        return numba.njit(**options)(function)


def numeric_jit(function: Function) -> Function:
    """`cached_jit` with NumPy's rules for division, without which no loop over one vectorises."""
    return cached_jit(function, error_model="numpy")
