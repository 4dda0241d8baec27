"""Training into run folders, and what a learner must offer for that. These names need torch."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .learner import Learner
    from .run import Run
    from .stored import StoredPolicy
    from .torch_policy import load_torch_policy, save_torch_policy
    from .training import train

__all__ = ["Learner", "Run", "StoredPolicy", "load_torch_policy", "save_torch_policy", "train"]


def __getattr__(name: str) -> object:
    if name.startswith("_") or name in ("threads", "provenance"):
        raise AttributeError(name)
    # ".folders" is the old name under which the modules of run folders stand together.
    module = ".torch_policy" if name.endswith("_torch_policy") else ".folders"
    return getattr(importlib.import_module(module, __name__), name)
