"""A user's `module:name`, which is imported only where it is needed."""

import dataclasses
import hashlib
import importlib
import inspect
import operator
import re
import sys
import types
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from cv2x_env import BatchEnv, Policy
from cv2x_env.benchmark.identity import content_digest
from cv2x_env.core.parts import part_name
from cv2x_env.core.policy import PolicyError
from cv2x_env.envs.api import ScenarioLike, scenario_of

from .catalogue import is_learner

# A factory calls it with its policy so far, and the steps that it has trained for.
Report = Callable[..., None]
# A factory may take these arguments.
OFFERED = ("scenario", "scenarios", "env", "envs", "seed", "report")
_FORM = re.compile(r"([\w.]+|.+\.py):([\w.]+)")


@dataclass(frozen=True)
class Reference:
    """A reference to a user's `module:name`.

    A file is read once, and its source is what other processes get.
    """

    spec: str  # This is the text that the user typed.
    module: str
    name: str
    path: str | None = None
    source: bytes | None = None
    # An object of `__main__` is held here, because no other process can import it.
    held: object = field(default=None, compare=False)

    @classmethod
    def find(cls, spec: str) -> Self | None:
        """Parse a `module:name` or `file.py:name`. Return None if `spec` has another form."""
        match = _FORM.fullmatch(spec)
        if match is None:
            return None
        module, name = match.groups()
        named = cls(spec, module, name)
        if module == "__main__":
            return dataclasses.replace(named, held=named.load())
        is_path = module.endswith(".py")
        path = Path(module if is_path else f"{module.replace('.', '/')}.py")
        if not path.is_file():
            return named
        dotted = path.stem if is_path else module
        return cls(spec, dotted, name, str(path.absolute()), path.read_bytes())

    @property
    def __name__(self) -> str:
        return self.name

    @property
    def digest(self) -> str | None:
        """A digest of the file's source, or of the object from `__main__`; otherwise None."""
        if self.source is None:
            return None if self.held is None else content_digest(self.held)
        return hashlib.sha256(self.source).hexdigest()[:16]

    def load(self) -> Any:
        """Import and return the object that the reference names."""
        if self.held is not None:
            return self.held
        _search_also(Path.cwd())
        try:
            return operator.attrgetter(self.name)(self._module())
        except Exception as error:
            spec = self.spec.removesuffix(":__name__")
            raise PolicyError(f"cannot load {spec}: {error!r}") from error

    def _module(self) -> types.ModuleType:
        if self.source is None or self.path is None:
            return importlib.import_module(self.module)
        # The digest in the name keeps the file from hiding an installed module. It also makes an
        # edited file load anew.
        name = f"{self.module}_{self.digest}"
        if name not in sys.modules:
            _search_also(Path(self.path).parent)
            module = sys.modules[name] = types.ModuleType(name)
            module.__file__ = self.path
            module.__package__ = self.module.rpartition(".")[0]
            try:
                exec(compile(self.source, self.path, "exec"), module.__dict__)
            except BaseException:
                del sys.modules[name]
                raise
        return sys.modules[name]

    def build(self, scenario: ScenarioLike, seed: int) -> Policy:
        """Call the object as a factory, for example to make the others of a mixed fleet."""
        return call_factory(self.load(), [scenario], seed, {})


def _search_also(folder: Path) -> None:
    if str(folder) not in sys.path:
        sys.path.append(str(folder))


def imported(modules: Sequence["str | Reference"]) -> tuple[Reference, ...]:
    """Import these modules or .py files. Return references, so that other processes can too."""
    found = []
    for module in modules:
        reference = Reference.find(f"{module}:__name__") if isinstance(module, str) else module
        if reference is None:
            raise ValueError(f"{module!r} is no module or .py file to import")
        reference.load()
        found.append(reference)
    return tuple(found)


def loaded(value: object) -> Any:
    """Return the object that a `Reference` names, and any other value as it is."""
    return value.load() if isinstance(value, Reference) else value


def loaded_parts(values: Mapping[str, object]) -> dict[str, Any]:
    """Load the references among some settings. A reference to a class gives an instance of it."""
    found = {name: loaded(value) for name, value in values.items()}
    classes = [k for k, x in found.items() if isinstance(x, type) and x is not values[k]]
    # A network's class is itself the function that makes networks.
    return found | {name: found[name]() for name in classes if name != "network"}


def parameters_of(factory: object) -> Mapping[str, inspect.Parameter]:
    """Return a factory's parameters by name, or raise a PolicyError if it cannot be called."""
    if not callable(factory):
        raise PolicyError(f"{factory!r:.60} is not a function or a class")
    return inspect.signature(factory).parameters


def call_factory(
    factory: Callable[..., Policy],
    sources: Sequence[ScenarioLike],
    seed: int,
    settings: Mapping[str, object],
    report: Report | None = None,
) -> Policy:
    """Call a factory with its settings, and with those of `OFFERED` that it names.

    `sources` are the scenarios to train on. Only `env` and `envs` keep their wrappers.
    """
    name = part_name(factory)
    if is_learner(factory):
        raise PolicyError(f"{name} must learn first: run cv2x train, then give its folder")
    parameters = parameters_of(factory)
    scenarios = list(map(scenario_of, sources))
    offered = {"scenario": scenarios[0], "scenarios": scenarios, "seed": seed}
    offered["report"] = report or (lambda *_: None)
    if parameters.keys() & {"env", "envs"}:
        envs = [one if isinstance(one, BatchEnv) else BatchEnv(1, one) for one in sources]
        offered |= {"env": envs[0], "envs": envs}
    try:
        policy = factory(**{key: offered[key] for key in offered.keys() & parameters}, **settings)
    except Exception as error:
        raise PolicyError(
            f"{name} raised {error!r}; it should take scenario and seed, or nothing, and return "
            "a policy"
        ) from error
    if not callable(policy):
        raise PolicyError(f"{name} returned {policy!r:.60}, not a policy")
    return policy
