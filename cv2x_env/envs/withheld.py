"""A stand-in for an array that an evaluation hides from a method's wrappers."""

import functools
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import NoReturn, Self

import numpy as np

PAYING = ContextVar("paying", default=False)  # This is true while a wrapper's `reward` is running.
_OF_SHAPE_ALONE = ("shape", "ndim", "size", "zeros_like", "ones_like")


class WithheldError(Exception):
    """Something asked for what no agent could know."""


class Withheld(np.lib.mixins.NDArrayOperatorsMixin):
    """A stand-in without values, which can be passed on and used in arithmetic, but not read.

    A wrapper's `reward` may apply any NumPy operation to it, since every result is withheld too.
    """

    dtype = np.dtype(np.float32)

    def __init__(
        self, what: str, shape: tuple[int, ...], reads: list[str], kind: np.dtype = dtype
    ) -> None:
        """An attempt to read it appends `what` to `reads`, and raises."""
        self._what = what
        self._reads = reads
        self.shape = shape
        self.dtype = kind

    def astype(self, kind: type = np.float32, *_: object, **__: object) -> "Withheld":
        return Withheld(self._what, self.shape, self._reads, np.dtype(kind))

    def copy(self, *_: object, **__: object) -> Self:
        return self

    __copy__ = __deepcopy__ = copy

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *arguments: object, **options: object
    ) -> object:
        is_arithmetic = method == "__call__" and "out" not in options
        compute = self._computed if is_arithmetic else self._paid
        return compute(getattr(ufunc, method), *arguments, **options)

    def __array_function__(
        self, function: Callable, _types: object, arguments: tuple, options: dict
    ) -> object:
        if function.__name__ in _OF_SHAPE_ALONE:
            return function(*map(_stand_in, arguments), **options)
        return self._paid(function, *arguments, **options)

    def __getitem__(self, index: object) -> object:
        return self._paid(operator.getitem, self, index)

    def __setitem__(self, _index: object, _values: object) -> None:
        self._require_paying()

    def __getattr__(self, name: str) -> object:
        if name.startswith("_") or not PAYING.get():
            self._read()
        member = getattr(np.ndarray, name)
        if name in ("ndim", "size"):
            return member.__get__(_stand_in(self))
        if callable(member):
            return functools.partial(self._paid, member, self)
        return self._computed(member.__get__, self)

    def _paid(self, function: Callable, /, *arguments: object, **options: object) -> object:
        """Apply an operation that is allowed only while a wrapper's `reward` is running.

        Its result is withheld too. At any other time, it counts as a read and raises.
        """
        self._require_paying()
        return self._computed(function, *arguments, **options)

    def _computed(self, function: Callable, /, *arguments: object, **options: object) -> object:
        """Run the function on arrays of ones to learn the result's shape, and withhold the result.

        Writing the result into a real array counts as a read.
        """
        written = options.get("out")
        targets = written if isinstance(written, tuple) else (written,)
        if any(isinstance(target, np.ndarray) for target in targets):
            self._read()
        given = map(_stand_in, arguments)
        with np.errstate(all="ignore"):
            result = function(*given, **{key: _stand_in(x) for key, x in options.items()})
        is_given = any(result is one for one in arguments)
        if is_given or not isinstance(result, np.ndarray | np.generic):
            self._read()
        return Withheld(self._what, result.shape, self._reads, result.dtype)

    def _require_paying(self) -> None:
        if not PAYING.get():
            self._read()

    def _read(self, *_: object, **__: object) -> NoReturn:
        self._reads.append(self._what)
        raise WithheldError(self._what)

    __array__ = __iter__ = __len__ = __bool__ = __float__ = __int__ = __index__ = _read


def _stand_in(value: object) -> object:
    if isinstance(value, list | tuple):
        return type(value)(map(_stand_in, value))
    return np.ones(value.shape, value.dtype) if isinstance(value, Withheld) else value
