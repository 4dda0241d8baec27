"""The changing state of wrappers, parts and simulators as JSON values, so that no pickle is needed.

Only data is stored. Loading fills in objects that already exist, and never creates one. Our own
classes declare their state in `saved_attributes`. Every attribute of a user's object is saved,
except those that it lists in `unsaved_attributes`.
"""

import base64
import collections
import enum
import functools
import io
import logging
import random
import sys
import types
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from gymnasium.spaces import Space

from ..core.arrays import Array, tensor_as_array
from ..core.compiling import SameTypes
from ..core.frames import FrameSource
from ..core.layer import OnLayer
from ..core.parts import PartError
from ..core.settings import Settings
from ..core.simulator import Simulator
from ..roads.base import Roads

# This holds each object's attributes, under a key made of its class's name and its place.
Saved = dict[str, Any]
_SEQUENCES = {
    kind.__name__: kind for kind in (list, tuple, set, frozenset, bytes, collections.deque)
}
# Values of these types are not saved. They never change, follow from the seed, or are saved as
# objects of their own.
_PASSED_OVER = (
    *(type, types.ModuleType, types.FunctionType, types.MethodType, types.BuiltinFunctionType),
    *(functools.partial, logging.Logger, np.ufunc, np.dtype, slice, range, PurePath),
    *(Space, Settings, Roads, SameTypes, FrameSource, OnLayer, Simulator),
)
_KEPT = {"kept": True}


def save_state(objects: Sequence[object], since: Saved | None = None) -> Saved:
    """Return the objects' attributes as JSON values, or only those that differ from `since`.

    Raises:
        PartError: If an attribute cannot be saved.
    """
    saved = {}
    for name, one in _named(objects).items():
        before = (since or {}).get(name, {})
        found = _attributes(one, type(one).__name__, (id(one),))
        saved[name] = {key: x for key, x in found.items() if before.get(key, _KEPT) != x}
    return saved


def load_state(objects: Sequence[object], saved: Saved) -> None:
    """Load what `save_state` returned into objects of the same classes.

    Arrays are filled in place if they fit.

    Raises:
        PartError: If some of that state has nowhere to go.
    """
    for name, one in _named(objects).items():
        _fill(one, saved.get(name, {}), type(one).__name__)


def _named(objects: Sequence[object]) -> dict[str, object]:
    names = [type(one).__name__ for one in objects]
    return {f"{names[i]} {names[:i].count(names[i])}": one for i, one in enumerate(objects)}


def _declares_state(owner: object) -> bool:
    return type(owner).__module__.startswith("cv2x_env.") and hasattr(owner, "saved_attributes")


def _saved_items(owner: Any, attributes: Saved) -> Saved:
    if _declares_state(owner):
        return {key: x for key, x in attributes.items() if key in owner.saved_attributes}
    unsaved = getattr(type(owner), "unsaved_attributes", ())
    return {key: x for key, x in attributes.items() if key not in unsaved}


def _lost(path: str, reason: str) -> PartError:
    return PartError(
        f"the state of {path} would be lost, as {reason}. If it holds none that matters, name it "
        "in its class's unsaved_attributes"
    )


def _attributes(owner: object, path: str, within: tuple[int, ...]) -> Saved:
    if getattr(owner, "__slots__", None):
        raise _lost(path, "its class has __slots__")
    kept = _saved_items(owner, getattr(owner, "__dict__", {}))
    return {key: _encoded(x, f"{path}.{key}", within) for key, x in kept.items()}


def _encoded(value: Any, path: str, within: tuple[int, ...]) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    is_torch_constant = repr(type(value)) in ("<class 'torch.device'>", "<class 'torch.dtype'>")
    if isinstance(value, _PASSED_OVER) or is_torch_constant or id(value) in within:
        return _KEPT
    within = (*within, id(value))
    if hasattr(value, "new_tensor"):  # It is a torch tensor.
        return {"tensor": _encoded(tensor_as_array(value), path, within)}
    # An optimizer's state is keyed by tensors, which only the optimizer can tell apart.
    if _is_optimizer(value):
        return {"optimizer": _encoded(value.state_dict(), path, within)}
    if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
        content = base64.b64encode(value.tobytes()).decode()
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: content, "dtype": value.dtype.str, "shape": list(value.shape)}
    if isinstance(value, np.random.Generator):
        return {"generator": _encoded(value.bit_generator.state, path, within)}
    if isinstance(value, np.random.RandomState | random.Random):
        state = value.getstate() if isinstance(value, random.Random) else value.get_state()
        return {"generator": _encoded(state, path, within)}
    if isinstance(value, enum.Enum):
        return {"member": value.name}
    if isinstance(value, dict):
        if not all(isinstance(key, str | float | int | tuple | np.generic | None) for key in value):
            raise _lost(path, "its keys are not numbers, text or tuples")
        return {"dict": [_encoded(item, path, within)["items"] for item in value.items()]}
    for name, sequence in _SEQUENCES.items():
        if isinstance(value, sequence):
            items = [_encoded(item, path, within) for item in value]
            return {
                "sequence": name,
                "items": items,
                "maxlen": value.maxlen if isinstance(value, collections.deque) else None,
            }
    # A class that is written in C keeps its state out of sight.
    is_in_python = hasattr(value, "__dict__") and type(value).__new__ is object.__new__
    if (is_in_python or getattr(value, "__dict__", None)) and not isinstance(value, io.IOBase):
        return {"object": _attributes(value, path, within)}
    raise _lost(path, f"a {type(value).__name__} cannot be saved")


def _is_optimizer(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.optim.Optimizer)


def _fill(owner: Any, saved: Saved, path: str) -> None:
    for key, value in _saved_items(owner, saved).items():
        if key == "arrays" and _declares_state(owner):
            # Kernels hold these very arrays, so they are filled in place. An array whose type or
            # shape has changed since the save keeps the values that the replay gave it.
            for name, values in value["dict"]:
                _array(values, owner.arrays.get(name))
        elif value != _KEPT:
            vars(owner)[key] = _decoded(value, vars(owner).get(key), f"{path}.{key}")


def _decoded(saved: Any, old: Any, path: str) -> Any:
    if not isinstance(saved, dict):
        return saved
    if "array" in saved or "scalar" in saved:
        return _array(saved, old)
    if "sequence" in saved:
        olds = [*(old if isinstance(old, Sequence) else ()), *[None] * len(saved["items"])]
        items = [_decoded(new, was, path) for new, was in zip(saved["items"], olds, strict=False)]
        if saved["sequence"] == "deque":
            return collections.deque(items, saved["maxlen"])
        if hasattr(old, "_make"):  # It is a named tuple.
            return old._make(items)
        return _SEQUENCES[saved["sequence"]](items)
    if "dict" in saved:
        filled = old if isinstance(old, dict) else {}
        before = dict(filled)
        filled.clear()
        for name, value in saved["dict"]:
            if isinstance(name, dict) and "tensor" in name:
                raise _lost(path, "its keys are tensors")
            key = _decoded(name, None, path)
            filled[key] = _decoded(value, before.get(key), path)
        return filled
    if "member" in saved and isinstance(old, enum.Enum):
        return type(old)[saved["member"]]
    if "generator" in saved:
        return _generator(_decoded(saved["generator"], None, path), old)
    if "tensor" in saved and hasattr(old, "new_tensor"):
        old.data = old.new_tensor(_array(saved["tensor"], None))
    elif "tensor" in saved and (torch := sys.modules.get("torch")):
        return torch.from_numpy(_array(saved["tensor"], None))
    elif "optimizer" in saved and _is_optimizer(old):
        old.load_state_dict(_decoded(saved["optimizer"], None, path))
    elif "object" in saved and old is not None:
        _fill(old, saved["object"], path)
    elif saved != _KEPT:
        raise _lost(path, "it is not made in __init__")
    return old


def _array(saved: Saved, old: object) -> Any:
    content = base64.b64decode(saved["scalar" if "scalar" in saved else "array"])
    fits = isinstance(old, np.ndarray) and old.dtype.str == saved["dtype"]
    dtype = old.dtype if fits else np.dtype(saved["dtype"])  # type: ignore[attr-defined]
    values = np.frombuffer(content, dtype).reshape(saved["shape"])
    if "scalar" in saved:
        return values[()]
    if isinstance(old, np.ndarray) and fits and old.shape == values.shape and old.flags.writeable:
        old[...] = values
        return old
    if isinstance(old, np.ndarray) and _has_grown(old, values):
        old[..., None].view(np.uint8)[..., : dtype.itemsize] = values[..., None].view(np.uint8)
        return old
    return values.copy()


def _has_grown(ours: Array, stored: Array) -> bool:
    """Whether these are records to which a later release has added fields, always at their end."""
    are_records = ours.dtype.kind == stored.dtype.kind == "V" and ours.shape == stored.shape
    return are_records and stored.itemsize < ours.itemsize


def _generator(state: Any, old: Any) -> Any:
    if isinstance(state, dict):
        old = old if isinstance(old, np.random.Generator) else np.random.default_rng()
        old.bit_generator.state = state
    elif isinstance(state[0], str):
        old = old if isinstance(old, np.random.RandomState) else np.random.RandomState()
        old.set_state(state)
    else:
        old = old if isinstance(old, random.Random) else random.Random()
        old.setstate(state)
    return old
