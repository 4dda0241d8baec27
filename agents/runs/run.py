"""What a run folder trains, as its run.json says."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import BatchEnv, WorldSettings
from cv2x_env.benchmark.identity import input_digests
from cv2x_env.core.files import PathLike, read_versioned_json, write_atomically
from cv2x_env.core.parts import AbsentPart, PartError
from cv2x_env.core.registry import get_world
from cv2x_env.core.settings import Settings, checked_value
from cv2x_env.core.versions import versions
from cv2x_env.envs.front import ScenarioLike, scenario_of
from cv2x_env.interfaces.simulator import RAW, checked_interface

from ..catalogue import learner_class
from .files import FORMAT_VERSION, RUN_FILE
from .learner import Trained, listed
from .plain_network import TorchPolicy


@dataclass(frozen=True)
class Run:
    """What a run folder trains.

    Attributes:
        learner: A name from `cv2x list`, or `module:Class`.
        scenario: The settings. Give a `BatchEnv` to train in its interface and wrappers, and a
            list to train one set of weights on several.
        settings: The learner's.
        seed: Numbers the run.
        wrappers: Their class names, filled in from that `BatchEnv`, as the rest are.
        needs_wrappers: Those that the policy cannot do without.
        env: That `BatchEnv`.
        interface: Its interface.
        input_files: Of a run that was read, the digests of its scenario's files at that time.
        more_scenarios: The settings of those after the first in a list.
        more_envs: Those as they were given.
        more_input_files: Their `input_files`.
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
    more_scenarios: tuple[WorldSettings, ...] = ()
    more_envs: tuple[ScenarioLike, ...] = dataclasses.field(default=(), compare=False)
    more_input_files: Sequence[dict[str, str | None]] = dataclasses.field(default=(), compare=False)

    def __post_init__(self) -> None:
        if isinstance(self.scenario, list | tuple):
            first, *more = listed(self.scenario)
            vars(self).update(scenario=first, more_envs=tuple(more))
            vars(self).update(more_scenarios=tuple(map(scenario_of, more)))
        if not isinstance(self.scenario, BatchEnv):
            vars(self).update(scenario=scenario_of(self.scenario))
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
            world = get_world(stored.get("environment"))
            scenario, *more = (
                world.settings(**one | _own_parts(one, parts))
                for one in (values, *stored.get("more_scenarios", ()))
            )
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
            files = [
                {name: digest for name, digest in its.items() if digest}
                for its in (stored.get("input_files", {}), *stored.get("more_input_files", ()))
            ]
            return cls(
                *named, wrappers, needed, None, interface, files[0], tuple(more), (), files[1:]
            )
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
            "more_scenarios": [scenario.to_dict() for scenario in self.more_scenarios],
            "input_files": input_digests(self.scenario),
            "more_input_files": list(map(input_digests, self.more_scenarios)),
            "interface": self.interface,
            "wrappers": self.wrappers,
            "needs_wrappers": self.needs_wrappers,
            "versions": versions(),
        }
        write_atomically(folder / RUN_FILE, json.dumps(stored, indent=1) + "\n")

    def sources(self) -> ScenarioLike | list[ScenarioLike]:
        """What its learner is made with."""

        def in_interface(one: ScenarioLike) -> ScenarioLike:
            is_plain = self.env is None and self.interface == RAW
            keeps = is_plain or isinstance(one, BatchEnv)
            return one if keeps else BatchEnv(1, one, interface=self.interface)

        given = (self.env or self.scenario, *(self.more_envs or self.more_scenarios))
        return list(map(in_interface, given)) if len(given) > 1 else in_interface(given[0])

    def flat(self) -> dict[str, Any]:
        """Every choice under its own name."""
        named = {"learner": self.learner, "seed": self.seed, "wrappers": list(self.wrappers)}
        named |= {"environment": self.scenario.definition.id, "interface": self.interface}
        named |= {"further scenarios": [one.changed() for one in self.more_scenarios]}
        return named | self.scenario.to_dict() | self.settings.to_dict()


def _own_parts(stored: Mapping[str, object], given: Mapping[str, object]) -> dict[str, object]:
    """Those of a stored scenario. A policy can act without the others that it trained among."""
    found = {name: given[name] for name in given if isinstance(stored.get(name), dict)}
    if isinstance(others := stored.get("others"), dict):
        found["others"] = AbsentPart("others", others["part"])
    return found


def owner(name: str) -> type[Trained]:
    """The class that can rebuild a policy from the weights of the learner of this name."""
    return TorchPolicy if name == TorchPolicy.name else learner_class(name)
