"""From what a user types (a built-in name, a run folder or `module:factory`) to a policy."""

import hashlib
import importlib
import inspect
import re
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import BatchEnv, Policy
from cv2x_env.benchmark.policy import PolicyError
from cv2x_env.core.settings import unknown_name
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.interfaces.simulator import RAW

from .catalogue import LEARNER_PARTS, LEARNERS, USERS_LEARNERS, ready_made, ready_made_names

_FACTORY = re.compile(r"([\w.]+|.+\.py):([\w.]+)")


@dataclass(frozen=True)
class UserFactory:
    """A `module:factory`. A file in the current folder travels to workers as its source."""

    module: str
    name: str
    path: str | None
    source: bytes | None

    @classmethod
    def find(cls, spec: str) -> Self | None:
        """None if `spec` has another form."""
        match = _FACTORY.fullmatch(spec)
        if match is None:
            return None
        module, name = match.groups()
        path = Path(module if module.endswith(".py") else f"{module.replace('.', '/')}.py")
        if path.is_file():
            dotted = path.stem if module.endswith(".py") else module
            return cls(dotted, name, str(path.absolute()), path.read_bytes())
        return cls(module, name, None, None)

    @property
    def digest(self) -> str | None:
        """Changes when the file does."""
        return None if self.source is None else hashlib.sha256(self.source).hexdigest()[:16]

    def load(self) -> Callable[..., Any]:
        """Import the factory."""
        found = self.load_object()
        if not callable(found):
            raise PolicyError(f"{self.module}:{self.name} is not a function or a class")
        return found

    def load_object(self) -> Any:
        """Import whatever it names."""
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        try:
            found: Any = self._module()
            for part in self.name.split("."):
                found = getattr(found, part)
        except Exception as error:
            raise PolicyError(f"cannot load {self.module}:{self.name}: {error!r}") from error
        return found

    def load_part(self) -> object:
        """`load_object`, and of a class an instance."""
        found = self.load_object()
        return found() if isinstance(found, type) else found

    def _module(self) -> types.ModuleType:
        if self.source is None or self.path is None:
            return importlib.import_module(self.module)
        # Under a name of its own, it neither hides an installed module nor goes stale in a worker.
        name = f"{self.module}_{self.digest}"
        if name not in sys.modules:
            if str(Path(self.path).parent) not in sys.path:
                sys.path.append(str(Path(self.path).parent))
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__, module.__package__ = self.path, self.module.rpartition(".")[0]
            try:
                exec(compile(self.source, self.path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def build(
        self, scenario: ScenarioLike, seed: int, report: Any = None, **settings: object
    ) -> Policy:
        """Call the factory with those of `scenario`, `env`, `seed` and `report` that it names.

        Only `env` has the interface and the wrappers.
        """
        factory = self.load()
        if factory in USERS_LEARNERS.values():
            raise PolicyError(f"{self.name} must learn first: run cv2x train, then give its folder")
        parameters = inspect.signature(factory).parameters
        offered = {
            "scenario": scenario_of(scenario),
            "seed": seed,
            "report": report or (lambda *_: None),
        }
        if "env" in parameters:
            offered["env"] = scenario if isinstance(scenario, BatchEnv) else BatchEnv(1, scenario)
        arguments = {name: value for name, value in offered.items() if name in parameters}
        try:
            policy = factory(**arguments, **settings)
        except Exception as error:
            raise PolicyError(
                f"{self.module}:{self.name} raised {error!r}; it should take scenario and seed, "
                "or nothing, and return a policy"
            ) from error
        if not callable(policy):
            raise PolicyError(f"{self.module}:{self.name} returned {policy!r:.60}, not a policy")
        return policy


def is_run_folder(spec: str) -> bool:
    """Whether `spec` names a folder and no ready-made policy."""
    return spec not in ready_made_names() and Path(spec).is_dir()


def unknown_policy(spec: str) -> ValueError:
    """The error for a `spec` of no known form."""
    hint = unknown_name("policy", spec, [*ready_made_names(), *LEARNERS])
    return ValueError(f"{hint} (a run folder or module:factory will do too)")


def load_policy(spec: str, scenario: ScenarioLike, seed: int = 0, **settings: object) -> Policy:
    """Build a policy from its name.

    Args:
        spec: A name from `cv2x list`, a run folder, or `module:factory`.
        scenario: Anything that `BatchEnv` takes as its scenario.
        seed: Of the policy's own random draws.
        **settings: For a factory, or a built-in policy that has any. A run folder takes the
            `cluster` that it was trained with.

    Returns:
        A `Policy`.

    Raises:
        ValueError: If the name is unknown, or the policy does not fit the scenario.
    """
    if spec in ready_made_names():
        return _ready_made_policy(spec, scenario, seed, settings)
    if is_run_folder(spec):
        if settings.keys() - set(LEARNER_PARTS):
            raise ValueError(f"{spec} takes no settings")
        from .runs.stored import StoredPolicy

        stored = StoredPolicy.read(spec, **scenario_of(scenario).parts(), **settings)
        return stored.build(scenario_of(scenario))
    if spec in LEARNERS:
        raise ValueError(f"{spec} must learn first: run cv2x train {spec}, then give its folder")
    factory = UserFactory.find(spec)
    if factory is None:
        raise unknown_policy(spec)
    return factory.build(scenario, seed, **settings)


def _ready_made_policy(
    name: str, source: ScenarioLike, seed: int, settings: dict[str, Any]
) -> Policy:
    scenario = scenario_of(source)
    if name != "uniform" and scenario.action_space().shape:
        raise ValueError(f"{name} picks discrete actions, and this scenario's are continuous")
    entry = ready_made(name, scenario.definition.id)
    factory = entry.load()
    if settings and "settings" not in inspect.signature(factory).parameters:
        raise ValueError(f"{name} takes no settings")
    given = source if entry.takes_any_spaces and isinstance(source, BatchEnv) else scenario
    policy = factory(given, seed, **settings)
    if not entry.takes_any_spaces:
        policy.interface = RAW
    policy.training_steps = getattr(policy, "training_steps", 0)
    return policy
