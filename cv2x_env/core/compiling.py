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
