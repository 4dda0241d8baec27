"""What has moved or been renamed, under the names by which released programs know it."""

import functools
import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

TRADE_OFF_FILE = "capacity_against_satisfied_rate"  # a report's figure, in every world
# For each module, its old names, and where each now is.
_RENAMED = {
    "envs.central": {
        "CrossroadGymEnv": "envs.central:GymEnv",
        "CrossroadVectorEnv": "envs.vector:VectorEnv",
    },
    "envs.parallel": {"CrossroadParallelEnv": "envs.parallel:WorldParallelEnv"},
    "adapters.benchmarl": {"CrossroadTask": "adapters.benchmarl:BenchMARLTask"},
    "adapters.rllib": {"CrossroadRLlibEnv": "adapters.rllib:RLlibEnv"},
    "adapters.torchrl": {"CrossroadTorchEnv": "adapters.torchrl:TorchEnv"},
    "benchmark.plots": {"capacity_against_satisfied_rate": "benchmark.plots:trade_off"},
    "benchmark.evaluation": {"DEFAULT_TASK": "worlds.crossroad:DEFAULT_TASK"},
    "benchmark.results": {"MAIN_METRICS": "worlds.crossroad:MAIN_METRICS"},
}


def old_names(module: str) -> Callable[[str], object]:
    """A `__getattr__` for a module of `_RENAMED`."""

    def find(name: str) -> object:
        if place := _RENAMED[module.removeprefix("cv2x_env.")].get(name):
            home, new = place.split(":")
            return getattr(importlib.import_module(f"cv2x_env.{home}"), new)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


def takes_pair(method: Callable[Arguments, Answer]) -> Callable[Arguments, Answer]:
    """Let the keyword `pair` stand for `agent`."""

    @functools.wraps(method)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Answer:
        if "pair" in keywords:
            keywords["agent"] = keywords.pop("pair")
        return method(*arguments, **keywords)

    return call


class CountsPairs:
    """A batch's old name for its number of agents."""

    num_pairs = property(lambda self: self.num_agents, doc="The same as `num_agents`.")


class _MovedModules:
    """An import hook. An old module offers the names of each module that its code went to."""

    def __init__(self, package: str, moves: Mapping[str, Sequence[str]]) -> None:
        self._moves = {
            f"{package}.{old}": [f"{package}.{name}" for name in new] for old, new in moves.items()
        }

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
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
