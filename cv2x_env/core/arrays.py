"""Array types, and the layouts from which a batch's arrays are made."""

import math
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Array = NDArray[Any]
Record = Any  # A record is one element of a structured array.
# A kernel is compiled anew for each literal that it is given, so its callers pass NumPy's scalars.
Integer = int | np.integer
Real = float | np.floating
Flag = bool | np.bool_
# A layout gives the name, shape and type of each array of one copy.
Layout = dict[str, tuple[tuple[int, ...], DTypeLike]]
# Below this size, asking the system for its limit would cost more than the allocation.
_ALWAYS_FITS_BYTES = 1 << 26


def layout_bytes(layout: Layout) -> int:
    """Return the memory that one copy's arrays take."""
    return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout.values())


def memory_limit_bytes() -> int:
    """The least of the machine's memory, its cgroups' limits and the free address space."""
    if sys.platform == "win32":  # Windows refuses an allocation that it cannot back.
        return sys.maxsize
    import resource

    page_bytes = os.sysconf("SC_PAGE_SIZE")
    limits = [os.sysconf("SC_PHYS_PAGES") * page_bytes]
    with suppress(OSError):  # Only Linux has these files.
        if (address_bytes := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            used_pages = int(Path("/proc/self/statm").read_text().split()[0])
            limits.append(address_bytes - used_pages * page_bytes)
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[2])
            for level in (group, *group.parents):
                for name in (f"{level}/memory.max", f"memory{level}/memory.limit_in_bytes"):
                    with suppress(OSError, ValueError):  # A group without a limit says "max".
                        limits.append(int(Path(f"/sys/fs/cgroup/{name}").read_text()))
    return min(limits)


def require_memory(needed_bytes: float, what: str, remedy: str, most_bytes: float = np.inf) -> None:
    """Refuse an allocation that cannot fit, before it is made.

    Args:
        needed_bytes: The size of the allocation.
        what: What needs the memory, such as "the replay memory".
        remedy: Advice that names the settings to lower, such as "lower hidden_units=4096".
        most_bytes: A limit of the caller's own, which holds on any machine.
    """
    if needed_bytes > _ALWAYS_FITS_BYTES:
        limit_bytes = min(memory_limit_bytes(), most_bytes)
        if needed_bytes > limit_bytes:
            raise ValueError(
                f"{what} would need {needed_bytes / 2**30:,.1f} GiB, over the limit of "
                f"{limit_bytes / 2**30:.3g} GiB; {remedy}"
            )


def pack(values: Mapping[str, ArrayLike]) -> Array:
    """Pack numbers into one record, which a kernel takes far faster than many arguments.

    Whole numbers and flags become int64, and all else float32.
    """
    fields = [
        (name, "i8" if isinstance(value, int) else "f4", np.shape(value))
        for name, value in values.items()
    ]
    return np.array([tuple(values.values())], np.dtype(fields, align=True))


def ratio(part: Array, whole: Array) -> Array:
    """Return `part / whole`, with NaN where `whole` is not positive."""
    unknown = np.full(np.broadcast_shapes(np.shape(part), np.shape(whole)), np.nan)
    return np.divide(part, whole, out=unknown, where=np.asarray(whole) > 0)


def summed(totals: Array, agents: Array) -> Array:
    """Sum records (copies, agents) of float64 fields over the chosen agents, giving (copies,)."""
    values = totals.view(np.float64).reshape(*totals.shape, -1)
    return np.einsum("wa,waf->wf", agents.astype(np.float64), values).view(totals.dtype)[:, 0]


def tensor_as_array(tensor: Any) -> Array:
    """Convert a torch tensor to an array. NumPy has no bfloat16, so that type becomes float32."""
    tensor = tensor.detach().cpu()
    return (tensor.float() if str(tensor.dtype) == "torch.bfloat16" else tensor).numpy()
