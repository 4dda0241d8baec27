"""From what a user types (a built-in name, a run folder or `module:factory`) to a policy."""

import ast
import copy
import dataclasses
import hashlib
import importlib
import inspect
import itertools
import operator
import re
import sys
import types
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Self

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.benchmark.identity import content_digest, file_digest, scenario_content
from cv2x_env.core.policy import PolicyError, PolicyInfo, declare
from cv2x_env.core.scenario import as_folder, warn
from cv2x_env.core.settings import unknown_name
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.interfaces.simulator import RAW

from .catalogue import (
    LEARNER_PARTS,
    LEARNERS,
    is_learner,
    learner_class,
    ready_made,
    ready_made_names,
)

if TYPE_CHECKING:  # these need torch
    from .runs.learner import Learner
    from .runs.run import Run
    from .runs.stored import StoredPolicy

Report = Callable[..., None]  # takes a policy so far, and the steps that it has trained on
_FACTORY = re.compile(r"([\w.]+|.+\.py):([\w.]+)")
_KEPT_OTHERS = 8
_OTHERS: dict[str, Policy] = {}
_DISCRETE_ONLY = ("pretrained",)  # the other ready-made policies play continuous power too


@dataclass(frozen=True)
class UserFactory:
    """A `module:factory`. A file travels to workers as its source, and `__main__`'s by value."""

    module: str
    name: str
    path: str | None
    source: bytes | None
    spec: str = ""  # as it was typed
    held: object = field(default=None, compare=False)  # of `__main__`, which no worker can import

    @classmethod
    def find(cls, spec: str) -> Self | None:
        """None if `spec` has another form."""
        match = _FACTORY.fullmatch(spec)
        if match is None:
            return None
        module, name = match.groups()
        named = cls(module, name, None, None, spec)
        if module == "__main__":
            return dataclasses.replace(named, held=named.load_object())
        path = Path(module if module.endswith(".py") else f"{module.replace('.', '/')}.py")
        if path.is_file():
            dotted = path.stem if module.endswith(".py") else module
            return cls(dotted, name, str(path.absolute()), path.read_bytes(), spec)
        return named

    @property
    def __name__(self) -> str:
        return self.name  # as a scenario's `others`, for files and tables

    @property
    def digest(self) -> str | None:
        """Changes when the file does, or what it holds."""
        if self.source is None:
            return None if self.held is None else content_digest(self.held)
        return hashlib.sha256(self.source).hexdigest()[:16]

    def first_imports(self) -> list[str]:
        """The modules that its file imports before it does anything else."""
        try:
            tree = ast.parse(self.source or "")
        except (SyntaxError, ValueError):  # which loading it reports
            return []
        lines, names = tree.body[ast.get_docstring(tree) is not None :], []
        for line in itertools.takewhile(
            lambda x: isinstance(x, ast.Import | ast.ImportFrom), lines
        ):
            if isinstance(line, ast.ImportFrom):
                names.append("." * line.level + (line.module or ""))
            elif isinstance(line, ast.Import):
                names += [alias.name for alias in line.names]
        return names

    def load(self) -> Callable[..., Any]:
        """Import the factory."""
        found = self.load_object()
        if not callable(found):
            raise PolicyError(f"{self.module}:{self.name} is not a function or a class")
        return found

    def load_object(self) -> object:
        """Import whatever it names."""
        if self.held is not None:
            return self.held
        if str(Path.cwd()) not in sys.path:
            sys.path.append(str(Path.cwd()))
        try:
            return operator.attrgetter(self.name)(self._module())
        except Exception as error:
            raise PolicyError(f"cannot load {self.module}:{self.name}: {error!r}") from error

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

    def takes_several(self) -> bool:
        """Whether the factory asks for all the scenarios to train on."""
        return bool(inspect.signature(self.load()).parameters.keys() & {"scenarios", "envs"})

    def build(
        self,
        scenario: ScenarioLike | list[ScenarioLike],
        seed: int,
        report: Report | None = None,
        **settings: object,
    ) -> Policy:
        """Call the factory with those of `scenario`, `env`, `seed` and `report` that it names.

        Only `env` has the interface and the wrappers. `scenarios` and `envs` list all to train on.
        """
        factory, sources = self.load(), scenario if isinstance(scenario, list) else [scenario]
        if is_learner(factory):
            raise PolicyError(f"{self.name} must learn first: run cv2x train, then give its folder")
        parameters = inspect.signature(factory).parameters
        offered: dict[str, object] = {
            "scenario": scenario_of(sources[0]),
            "scenarios": list(map(scenario_of, sources)),
            "seed": seed,
            "report": report or (lambda *_: None),
        }
        if parameters.keys() & {"env", "envs"}:
            envs = [one if isinstance(one, BatchEnv) else BatchEnv(1, one) for one in sources]
            offered |= {"env": envs[0], "envs": envs}
        if sources[1:] and not self.takes_several():
            warn(f"{self.name} gets one of {len(sources)} scenarios: let it take `scenarios`")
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


@dataclass(frozen=True)
class ReadyMade:
    """A built-in policy that needs no training."""

    spec: str

    def build(self, source: ScenarioLike, seed: int, /, **settings: object) -> Policy:
        """Only one that takes any spaces gets a `BatchEnv`'s interface and wrappers."""
        scenario = scenario_of(source)
        built_in = ready_made(self.spec, scenario.definition.id)
        given = source if built_in.takes_any_spaces and isinstance(source, BatchEnv) else scenario
        if self.spec in _DISCRETE_ONLY and scenario.action_space().shape:
            raise ValueError(
                f"{self.spec} picks discrete actions, and this scenario's are continuous"
            )
        factory = built_in.load()
        if settings and "settings" not in inspect.signature(factory).parameters:
            raise ValueError(f"{self.spec} takes no settings")
        policy = factory(given, seed, **settings)
        declare(policy, training_steps=PolicyInfo.of(policy).training_steps or 0)
        interface = PolicyInfo.of(policy).interface or RAW
        return policy if built_in.takes_any_spaces else declare(policy, interface=interface)


@dataclass(frozen=True)
class RunFolder:
    """What a learner has stored."""

    spec: str
    stored: "StoredPolicy | None" = None  # its content, once it is to travel
    trained_on: str | None = None  # which `stored` no longer tells, without the user's parts

    def run(self, **parts: object) -> "Run":
        """What was trained."""
        from .runs.run import Run

        return self.stored.run if self.stored else Run.read(self.spec, **parts)

    def packed(self, scenario: WorldSettings) -> Self:
        """With its content, for a worker that has neither the folder nor the user's objects."""
        from .runs.stored import StoredPolicy

        stored = StoredPolicy.read(self.spec, **scenario.parts())
        described = PolicyInfo.of(stored.build(scenario))
        trained = (stored.run.scenario, *stored.run.more_scenarios)
        bare = [one.replace(**one.defaults_of_parts()) for one in trained]
        stored = dataclasses.replace(stored, run=dataclasses.replace(stored.run, scenario=bare))
        return dataclasses.replace(self, stored=stored, trained_on=described.trained_on)

    def build(self, source: ScenarioLike, seed: int, /, **parts: object) -> Policy:
        """`parts` are the user's functions that its learner's settings name."""
        from .runs.stored import StoredPolicy

        if parts.keys() - set(LEARNER_PARTS):
            raise ValueError(f"{self.spec} takes no settings")
        scenario = scenario_of(source)
        if self.stored is None:
            return StoredPolicy.read(self.spec, **scenario.parts(), **parts).build(scenario)
        return declare(self.stored.with_parts(**parts).build(scenario), trained_on=self.trained_on)


@dataclass(frozen=True)
class Trainable:
    """A built-in learner, or with a `factory` the user's."""

    spec: str
    factory: UserFactory | None = None

    def kind(self, environment: str | None = None) -> "type[Learner]":
        """Its class, which this imports."""
        if self.factory is None:
            return learner_class(self.spec, environment)
        if not is_learner(found := self.factory.load()):
            raise ValueError(f"{self.spec} is no subclass of cv2x_agents.runs.Learner")
        return found

    def build(self, *_: object, **__: object) -> NoReturn:
        """It is no policy yet."""
        advice = f"run cv2x train {self.spec}, then give its folder"
        raise ValueError(f"{self.spec} must learn first: {advice}")


Source = ReadyMade | RunFolder | Trainable | UserFactory


def parse_source(spec: str, trains: bool = False) -> Source:
    """Where a policy comes from. A folder hides a learner of its name, unless the caller `trains`.

    Nothing is imported, so a user's learner is still a `UserFactory`.
    """
    if spec in ready_made_names():
        return ReadyMade(spec)
    if is_run_folder(spec) and not (trains and spec in LEARNERS):
        return RunFolder(spec)
    if spec in LEARNERS:
        return Trainable(spec)
    if factory := UserFactory.find(spec):
        return factory
    raise unknown_policy(spec)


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
    build: Callable[..., Policy] = parse_source(spec).build
    return build(scenario, seed, **settings)


def load_others(others: str | UserFactory, road: WorldSettings, seed: int) -> Policy:
    """The policy that a scenario's `others` names. It is kept, as some take a search to make."""
    source: Source
    if isinstance(others, UserFactory):
        source, content = others, others.digest
    elif folder := as_folder(others):
        source, content = RunFolder(others), file_digest(folder)
    elif others in (*ready_made_names(), *LEARNERS):
        source, content = (Trainable if others in LEARNERS else ReadyMade)(others), None
    elif UserFactory.find(others):
        raise ValueError(
            f"a setting imports no code: give the policy of {others} itself, or on the command "
            f"line --others {others}"
        )
    else:
        hint = unknown_name("policy", others, ready_made_names())
        raise ValueError(f"{hint} (a run folder needs a slash, as in ./{others})")
    key = repr((source.spec, content, type(road), road.to_dict(), scenario_content(road), seed))
    if key not in _OTHERS:
        _OTHERS[key] = source.build(road, seed)
        for old in list(_OTHERS)[:-_KEPT_OTHERS]:
            del _OTHERS[old]
    return copy.deepcopy(_OTHERS[key])
