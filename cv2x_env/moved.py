"""Modules that have moved, under the names by which released programs import them."""

import importlib
import sys
from collections.abc import Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _MovedModules:
    """An import hook. An old module offers the names of each module that its code went to."""

    def __init__(self, package: str, moves: Mapping[str, Sequence[str]]) -> None:
        self._moves = {
            f"{package}.{old}": [f"{package}.{name}" for name in new] for old, new in moves.items()
        }

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if name not in self._moves:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        for new in reversed(self._moves[module.__name__]):
            names = vars(importlib.import_module(new))
            kept = (k for k in names if not k.startswith("__") or k in ("__getattr__", "__all__"))
            vars(module).update({k: names[k] for k in kept})


def keep_importable(package: str, moves: Mapping[str, Sequence[str]]) -> None:
    """`moves` maps each old module of a package to the new ones."""
    sys.meta_path.append(_MovedModules(package, moves))


_CORE = ("charts", "compiling", "extras", "files", "seeds", "settings", "versions")
_CROSSROAD = "worlds.crossroad"

keep_importable(
    "cv2x_env",
    {
        **{name: [f"core.{name}"] for name in _CORE},
        "actions": [f"{_CROSSROAD}.actions"],
        "observations": [f"{_CROSSROAD}.decoding"],
        "policy": ["benchmark.policy"],
        "render": [f"{_CROSSROAD}.picture", "envs.screen"],
        "scenario": [f"{_CROSSROAD}.scenario", "core.scenario", "core.registry", "envs.front"],
        "benchmark.tasks": ["core.registry"],
        "traces": ["roads.traces"],
        "traces.trace": ["roads.traces.trace"],
        **{f"worlds.sidelink.{name}": [f"broadcast.{name}"] for name in ("lookup", "metrics")},
        "sim": [],
        **{f"sim.{name}": [f"core.{name}"] for name in ("draws", "threads", "vector_math")},
        "sim.snapshot": [f"{_CROSSROAD}.snapshot"],
    },
)
