"""Array types, and the layouts from which a batch's arrays are made."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

if TYPE_CHECKING:
    from torch import Tensor

Array = NDArray[Any]
Record = Any  # one element of a structured array
# A kernel is compiled anew for each literal that it is given, so its callers pass NumPy's scalars.
Integer = int | np.integer
Real = float | np.floating
Flag = bool | np.bool_
Layout = dict[str, tuple[tuple[int, ...], DTypeLike]]  # for one world: name, shape and type


def layout_bytes(layout: Layout) -> int:
    """Memory that one world's arrays take."""
    return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values())


def pack(values: Mapping[str, ArrayLike]) -> Array:
    """Numbers as an array of one record, which a kernel takes far faster than many arguments.

    Whole numbers and flags become int64, and all else float32.
    """
    fields = [
        (name, "i8" if isinstance(value, int) else "f4", np.shape(value))
        for name, value in values.items()
    ]
    return np.array([tuple(values.values())], np.dtype(fields, align=True))


def ratio(part: Array, whole: Array) -> Array:
    """`part / whole`, and NaN where there is nothing to average."""
    unknown = np.full(np.broadcast_shapes(np.shape(part), np.shape(whole)), np.nan)
    return np.divide(part, whole, out=unknown, where=np.asarray(whole) > 0)


def summed(totals: Array, agents: Array) -> Array:
    """Records (worlds, agents) of float64 fields, added up over the chosen agents: (worlds,)."""
    values = totals.view(np.float64).reshape(*totals.shape, -1)
    return np.einsum("wa,waf->wf", agents.astype(np.float64), values).view(totals.dtype)[:, 0]


def tensor_as_array(tensor: "Tensor") -> Array:
    """A torch tensor's values. NumPy has no bfloat16, so that becomes float32, which holds it."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor).numpy()
