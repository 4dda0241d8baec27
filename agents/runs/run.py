"""What a run folder trains, as its run.json says."""

import dataclasses
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import BatchEnv
from cv2x_env.benchmark.identity import input_digests
from cv2x_env.core.files import PathLike, read_versioned_json, write_atomically
from cv2x_env.core.parts import AbsentPart, PartError
from cv2x_env.core.registry import get_world
from cv2x_env.core.settings import Settings, checked_value
from cv2x_env.core.versions import versions
from cv2x_env.interfaces.simulator import RAW, checked_interface

from ..catalogue import learner_class
from .files import FORMAT_VERSION, RUN_FILE
from .learner import Trained
from .plain_network import TorchPolicy


@dataclass(frozen=True)
class Run:
    """What a run folder trains.

    Attributes:
        learner: A name from `cv2x list`, or `module:Class`.
        scenario: The settings. Give a `BatchEnv` to train in its interface and wrappers.
        settings: The learner's.
        seed: Numbers the run.
        wrappers: Their class names, filled in from that `BatchEnv`, as the rest are.
        needs_wrappers: Those that the policy cannot do without.
        env: That `BatchEnv`.
        interface: Its interface.
        input_files: Of a run that was read, the digests of its scenario's files at that time.
    """

    learner: str
    scenario: Any
    settings: Settings
    seed: int
    wrappers: tuple[str, ...] = ()  # by name, as are those that the policy needs
    needs_wrappers: tuple[str, ...] = ()
    env: BatchEnv | None = dataclasses.field(default=None, compare=False)
    interface: str = RAW
    input_files: dict[str, str | None] = dataclasses.field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if isinstance(env := self.scenario, BatchEnv):
            names = tuple(type(wrapper).__name__ for wrapper in env.wrappers())
            vars(self).update(scenario=env.scenario, env=env, wrappers=names)
            vars(self).update(needs_wrappers=env.needed_wrappers(), interface=env.interface)

    @classmethod
    def read(cls, folder: PathLike, **parts: object) -> Self:
        """Read a folder's run.json. Any of the user's own parts that it names must be passed."""
        path = Path(folder) / RUN_FILE
        if not path.is_file():
            raise ValueError(f"{folder} is not a run folder: it has no {RUN_FILE}")
        stored = read_versioned_json(path, FORMAT_VERSION)
        try:
            trained, values = owner(stored["learner"]), stored["scenario"]
            kind = trained.settings_type
            passed = {k: part for k, part in parts.items() if isinstance(values.get(k), dict)}
            scenario = get_world(stored.get("environment")).settings(**values | passed)
            own = {
                key: parts.get(key) or AbsentPart(key, value["part"])
                for key, value in stored["settings"].items()
                if isinstance(value, dict) and "part" in value
            }
            settings = kind(**kind.earlier_defaults | stored["settings"] | own)
            if stored["format_version"] == 1:
                settings = trained.as_in_format_1(settings, scenario)
            wrappers, needed = (
                checked_value(k, stored.get(k, ()), tuple[str, ...])
                for k in ("wrappers", "needs_wrappers")
            )
            interface = checked_interface(stored.get("interface", RAW), scenario)
            named = (stored["learner"], scenario, settings, stored["seed"])
            files = {k: x for k, x in stored.get("input_files", {}).items() if values[k]}
            return cls(*named, wrappers, needed, None, interface, files)
        except PartError as error:
            raise PartError(f"{path}: {error}") from None
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}") from None
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None

    def write(self, folder: Path) -> None:
        """Write a folder's run.json."""
        stored = {
            "format_version": FORMAT_VERSION,
            "environment": self.scenario.definition.id,
            "learner": self.learner,
            "seed": self.seed,
            "settings": self.settings.to_dict(),
            "scenario": self.scenario.to_dict(),
            "input_files": input_digests(self.scenario),
            "interface": self.interface,
            "wrappers": self.wrappers,
            "needs_wrappers": self.needs_wrappers,
            "versions": versions(),
        }
        write_atomically(folder / RUN_FILE, json.dumps(stored, indent=1) + "\n")

    def flat(self) -> dict[str, Any]:
        """Every choice under its own name."""
        named = {"learner": self.learner, "seed": self.seed, "wrappers": list(self.wrappers)}
        named |= {"environment": self.scenario.definition.id, "interface": self.interface}
        return named | self.scenario.to_dict() | self.settings.to_dict()


def owner(name: str) -> type[Trained]:
    """The class that can rebuild a policy from the weights of the learner of this name."""
    return TorchPolicy if name == TorchPolicy.name else learner_class(name)
