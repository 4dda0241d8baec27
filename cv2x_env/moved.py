"""What has moved or been renamed, under the names by which released programs know it."""

import functools
import importlib
import pkgutil
import sys
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import CodeType, ModuleType
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")

TRADE_OFF_FILE = "capacity_against_satisfied_rate"  # a report's figure, in every world
# For each module, its old names, and where each now is.
_RENAMED: dict[str, Mapping[str, str]] = {}


def old_names(module: str) -> Callable[[str], object]:
    """A `__getattr__` for a module that still exists, and has lost some names."""

    def find(name: str) -> object:
        if place := _RENAMED[module].get(name):
            return pkgutil.resolve_name(place)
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


class _MovedModules(MetaPathFinder, Loader):
    """An import hook. An old module offers the names of each module that its code went to."""

    def __init__(self, moves: Mapping[str, Sequence[str]], documented: Collection[str]) -> None:
        self.moves, self._documented = moves, documented

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name not in self.moves:
            return None
        is_package = any(old.startswith(f"{name}.") for old in self.moves)
        return ModuleSpec(name, self, is_package=is_package)

    def exec_module(self, module: ModuleType) -> None:
        old, homes = module.__name__, self.moves[module.__name__]
        if homes and old not in self._documented:
            warnings.warn(f"{old} has moved to {', '.join(homes)}", DeprecationWarning, 2)
        for home in reversed(homes):
            names = vars(importlib.import_module(home))
            kept = (k for k in names if not k.startswith("__") or k in ("__getattr__", "__all__"))
            vars(module).update({k: names[k] for k in kept})
        vars(module).update({k: pkgutil.resolve_name(x) for k, x in _RENAMED.get(old, {}).items()})

    def get_code(self, name: str) -> CodeType:
        """For `python -m`."""
        line = f"import runpy; runpy.run_module({self.moves[name][0]!r}, run_name='__main__')"
        return compile(line, name, "exec")


def keep_importable(
    package: str,
    moves: Mapping[str, Sequence[str]],
    renamed: Mapping[str, Mapping[str, str]] | None = None,
    documented: Collection[str] = (),
) -> None:
    """Keep a package's old modules and names. All paths are relative to it.

    Args:
        package: Its name.
        moves: For each old module, the new ones.
        renamed: For each module, old or not, its old names with their new "module:name".
        documented: The old modules that the manual has named. The others warn.
    """
    whole = f"{package}.{{}}".format
    for module, names in (renamed or {}).items():
        _RENAMED[whole(module)] = {old: whole(new) for old, new in names.items()}
    homes = {whole(old): list(map(whole, new)) for old, new in moves.items()}
    sys.meta_path.append(_MovedModules(homes, list(map(whole, documented))))


_CORE = ("charts", "compiling", "extras", "files", "seeds", "settings", "versions")
_CROSSROAD, _GRID = "worlds.crossroad", "worlds.manhattan"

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
        f"{_GRID}.channel": ["urban.channel"],
        f"{_GRID}.streets": ["urban.streets"],
        "sim": [],
        **{f"sim.{name}": [f"core.{name}"] for name in ("draws", "threads", "vector_math")},
        "sim.snapshot": [f"{_CROSSROAD}.snapshot"],
    },
    renamed={
        "envs.central": {
            "CrossroadGymEnv": "envs.central:GymEnv",
            "CrossroadVectorEnv": "envs.vector:VectorEnv",
        },
        "envs.parallel": {"CrossroadParallelEnv": "envs.parallel:WorldParallelEnv"},
        "adapters.benchmarl": {"CrossroadTask": "adapters.benchmarl:BenchMARLTask"},
        "adapters.rllib": {"CrossroadRLlibEnv": "adapters.rllib:RLlibEnv"},
        "adapters.torchrl": {"CrossroadTorchEnv": "adapters.torchrl:TorchEnv"},
        f"{_GRID}.scenario": {
            "POWERS_DBM": f"{_GRID}.settings:POWERS_DBM",
            "V2I_POWER_DBM": f"{_GRID}.settings:RadioSettings.ivue_power_dbm",
            "NOISE_DBM": f"{_GRID}.settings:RadioSettings.noise_dbm",
            "BITS_PER_MBPS": f"{_GRID}.links:BITS_PER_MBPS",
            **{name: f"urban.channel:{name}" for name in ("AT_VEHICLE_DB", "AT_BASE_STATION_DB")},
        },
        "benchmark.plots": {"capacity_against_satisfied_rate": "benchmark.plots:trade_off"},
        "benchmark.evaluation": {"DEFAULT_TASK": "worlds.crossroad:DEFAULT_TASK"},
        "benchmark.results": {
            "MAIN_METRICS": "worlds.crossroad:MAIN_METRICS",
            "merge": "benchmark.merging:merge",
        },
    },
)
