"""A stand-in for an array that an evaluation keeps from an entry's wrappers."""

from typing import NoReturn, Self

import numpy as np


class WithheldError(Exception):
    """Something asked for what no agent could know."""


class Withheld(np.lib.mixins.NDArrayOperatorsMixin):
    """It holds no values. It can be passed on and computed with, but not read."""

    dtype = np.dtype(np.float32)

    def __init__(self, what: str, shape: tuple[int, ...], reads: list[str]) -> None:
        """An attempt to read it appends `what` to `reads`, and raises."""
        self._what, self.shape, self._reads = what, shape, reads

    def astype(self, *_: object, **__: object) -> Self:
        return self

    copy = __copy__ = __deepcopy__ = astype

    def __array_ufunc__(self, _ufunc: object, method: str, *_: object, **options: object) -> Self:
        return self if method == "__call__" and "out" not in options else self._read()

    def _read(self, *_: object, **__: object) -> NoReturn:
        self._reads.append(self._what)
        raise WithheldError(self._what)

    __array__ = __getitem__ = __setitem__ = __iter__ = __len__ = __bool__ = __float__ = _read
    __getattr__ = _read
