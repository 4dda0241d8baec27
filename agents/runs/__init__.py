"""Training into run folders, and what a learner must offer for that. These names need torch."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .folders import Run, StoredPolicy, train
    from .learner import Learner
    from .torch_policy import load_torch_policy, save_torch_policy

__all__ = ["Learner", "Run", "StoredPolicy", "load_torch_policy", "save_torch_policy", "train"]


def __getattr__(name: str) -> object:
    if name.startswith("_") or name in ("threads", "provenance"):
        raise AttributeError(name)
    module = ".torch_policy" if name.endswith("_torch_policy") else ".folders"
    return getattr(importlib.import_module(module, __name__), name)
