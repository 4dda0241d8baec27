"""The changing state of wrappers, parts and simulators as JSON values, so that no pickle is needed.

Only data is stored. An object is filled in where the same one already stands, and is never made.
"""

import base64
import collections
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
from ..core.scenario import warn
from ..core.settings import Settings
from ..core.simulator import Simulator
from ..interfaces.simulator import Interface
from ..roads.base import Roads

Saved = dict[str, Any]  # for each object, under its place and class, its attributes
_SEQUENCES = {kind.__name__: kind for kind in (list, tuple, set, collections.deque)}
# These never change, follow from the seed, or are saved in their own right.
_PASSED_OVER = (
    *(type, types.ModuleType, types.FunctionType, types.MethodType, types.BuiltinFunctionType),
    *(np.ufunc, np.dtype, slice, range, bytes, frozenset, PurePath, Space, Settings, Roads),
    *(SameTypes, FrameSource, OnLayer, Simulator),
)
_KEPT = {"kept": True}
_STORED_AS: dict[type, str] = {Interface: "InterfaceSimulator"}


def save_state(objects: Sequence[object], since: Saved | None = None) -> Saved:
    """The objects' attributes, or those that differ from `since`. It warns of any lost."""
    saved = {}
    for name, one in _named(objects).items():
        before = (since or {}).get(name, {})
        found = _attributes(one, type(one).__name__, (id(one),))
        saved[name] = {key: x for key, x in found.items() if before.get(key, _KEPT) != x}
    return saved


def load_state(objects: Sequence[object], saved: Saved) -> None:
    """Put what `save_state` returned into like objects. Arrays are filled in place if they fit."""
    for name, one in _named(objects).items():
        own = {key: x for key, x in saved.get(name, {}).items() if key not in _derived(one)}
        if isinstance(one, Simulator) and one.derived and "arrays" in own:
            # Kernels hold these very arrays. One that has since changed keeps its replayed values.
            for key, values in own.pop("arrays")["dict"]:
                _array(values, one.arrays.get(key))
        for old, new in (("_split", "is_evaluation"), ("_episode", "episode")):
            if isinstance(one, Simulator) and old in own:
                own[new] = own.pop(old)
        _fill(one, own, type(one).__name__)


def _derived(one: object) -> tuple[str, ...]:
    return one.derived if isinstance(one, Simulator | Interface) else ()


def _named(objects: Sequence[object]) -> dict[str, object]:
    names = [_STORED_AS.get(type(one), type(one).__name__) for one in objects]
    return {f"{names[i]} {names[:i].count(names[i])}": one for i, one in enumerate(objects)}


def _attributes(owner: object, path: str, within: tuple[int, ...]) -> Saved:
    kept = {k: x for k, x in getattr(owner, "__dict__", {}).items() if k not in _derived(owner)}
    return {key: _encoded(x, f"{path}.{key}", within) for key, x in kept.items()}


def _encoded(value: Any, path: str, within: tuple[int, ...]) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, _PASSED_OVER) or id(value) in within:
        return _KEPT
    within = (*within, id(value))
    if hasattr(value, "detach"):  # a torch tensor
        return {"tensor": _encoded(tensor_as_array(value), path, within)}
    if _is_optimizer(value):  # its own state is keyed by tensors, which only it can tell apart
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
    if isinstance(value, dict):
        return {"dict": [_encoded(item, path, within)["items"] for item in value.items()]}
    for name, sequence in _SEQUENCES.items():
        if isinstance(value, sequence):
            items = [_encoded(item, path, within) for item in value]
            return {
                "sequence": name,
                "items": items,
                "maxlen": value.maxlen if isinstance(value, collections.deque) else None,
            }
    if getattr(value, "__dict__", None):
        return {"object": _attributes(value, path, within)}
    warn(f"{path}, a {type(value).__name__}, cannot be saved, so a stored run starts it anew")
    return _KEPT


def _is_optimizer(value: object) -> bool:
    torch = sys.modules.get("torch")
    return torch is not None and isinstance(value, torch.optim.Optimizer)


def _fill(owner: object, saved: Saved, path: str) -> None:
    for key, value in saved.items():
        if value != _KEPT:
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
        if hasattr(old, "_make"):  # a later release may have added fields at its end
            return old._make([*items, *old[len(items) :]])
        return _SEQUENCES[saved["sequence"]](items)
    if "dict" in saved:
        filled = old if isinstance(old, dict) else {}
        before = dict(filled)
        filled.clear()
        for name, value in saved["dict"]:
            if isinstance(name, dict) and "tensor" in name:
                warn(f"the stored state of {path} is lost, as its keys are tensors")
                return filled
            key = _decoded(name, None, path)
            filled[key] = _decoded(value, before.get(key), path)
        return filled
    if "generator" in saved:
        return _generator(_decoded(saved["generator"], None, path), old)
    if "tensor" in saved and hasattr(old, "new_tensor"):
        old.data = old.new_tensor(_array(saved["tensor"], None))
    elif "tensor" in saved and (torch := sys.modules.get("torch")):
        return torch.from_numpy(_array(saved["tensor"], None))
    elif "optimizer" in saved and _is_optimizer(old):
        old.load_state_dict(_decoded(saved["optimizer"], None, path))
    elif "object" in saved and hasattr(old, "__dict__"):
        _fill(old, saved["object"], path)
    elif saved != _KEPT:
        warn(f"the stored state of {path} is lost: make that attribute in __init__, and not later")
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
