"""Training into run folders, and what a learner must offer for that. These names need torch."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .folders import Run, StoredPolicy, train
    from .learner import Learner

__all__ = ["Learner", "Run", "StoredPolicy", "train"]


def __getattr__(name: str) -> object:
    if name.startswith("_") or name in ("threads", "provenance"):
        raise AttributeError(name)
    return getattr(importlib.import_module(".folders", __name__), name)
