"""The description of a training run, which a run folder stores as run.json."""

import dataclasses
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import BatchEnv, WorldSettings
from cv2x_env.benchmark.identity import run_digests
from cv2x_env.core.files import PathLike, read_versioned_json, write_atomically
from cv2x_env.core.parts import AbsentPart, PartError
from cv2x_env.core.registry import stored_scenario
from cv2x_env.core.settings import Settings, checked_value
from cv2x_env.core.versions import versions
from cv2x_env.envs.api import ScenarioLike, scenario_of
from cv2x_env.interfaces.simulator import RAW, checked_interface

from ..catalogue import learner_class
from .files import FORMAT_VERSION, RUN_FILE
from .learner import Learner, Trained, listed
from .migrations import trained_on_defaults, upgrade_run
from .plain_network import TorchPolicy


@dataclass(frozen=True)
class Run:
    """The description of a training run: its learner, scenario, settings and seed.

    Attributes:
        learner: A name from `cv2x list`, or `module:Class`.
        scenario: The environment's settings. Give a `BatchEnv` to train through its interface and
            wrappers, or a list to train one set of weights on several scenarios.
        settings: The learner's settings.
        seed: The seed of the run.
        wrappers: The class names of the wrappers. This attribute and all those below are filled in
            for you.
        needs_wrappers: The wrappers without which the policy cannot act.
        interface: The interface that the learner trains through.
        more_scenarios: If `scenario` was a list, the settings of all but its first item.
        sources: The scenarios as they were given. It is empty for a run that was read from a
            folder.
        input_files: For a run that was read, the digests that each scenario's files had in
            training.
        training_drops: For a run that was read, the keys of the fixed drops that it trained on.
        reward_wrappers: The wrappers that give a reward of their own.
    """

    learner: str
    scenario: Any
    settings: Settings
    seed: int
    wrappers: tuple[str, ...] = ()
    needs_wrappers: tuple[str, ...] = ()
    interface: str = RAW
    more_scenarios: tuple[WorldSettings, ...] = ()
    sources: Sequence[ScenarioLike] | None = dataclasses.field(default=None, compare=False)
    input_files: Sequence[dict[str, str | None]] = dataclasses.field(default=(), compare=False)
    training_drops: Sequence[int] = dataclasses.field(default=(), compare=False)
    reward_wrappers: tuple[str, ...] = dataclasses.field(default=(), compare=False)

    def __post_init__(self) -> None:
        first, *more = given = listed(self.scenario)
        vars(self).update(
            scenario=scenario_of(first),
            more_scenarios=tuple(map(scenario_of, more)) or self.more_scenarios,
            sources=given if self.sources is None else self.sources,
        )
        if isinstance(first, BatchEnv):
            vars(self).update(
                wrappers=tuple(type(wrapper).__name__ for wrapper in first.wrappers()),
                needs_wrappers=first.needed_wrappers(),
                interface=first.interface,
                reward_wrappers=first.reward_wrappers(),
            )

    @property
    def scenarios(self) -> tuple[WorldSettings, ...]:
        """All the scenarios that the run trains on."""
        return (self.scenario, *self.more_scenarios)

    @classmethod
    def read(cls, folder: PathLike, **parts: object) -> Self:
        """Read a folder's run.json. Pass as `parts` your functions and objects that it names."""
        path = Path(folder) / RUN_FILE
        if not path.is_file():
            raise ValueError(f"{folder} is not a run folder: it has no {RUN_FILE}")
        stored = read_versioned_json(path, FORMAT_VERSION)
        try:
            kind = owner(stored["learner"])
            stored = upgrade_run(stored, kind)
            scenarios = [
                stored_scenario(stored["environment"], one, **_own_parts(one, parts))
                for one in (stored["scenario"], *stored["more_scenarios"])
            ]
            if issubclass(kind, Learner) and trained_on_defaults(stored, scenarios[0], path.parent):
                stored["interface"], _ = kind.defaults_for(scenarios[0])
                scenarios = [one.replace(**kind.defaults_for(one)[1]) for one in scenarios]
            own = {
                name: parts.get(name) or AbsentPart(name, value["part"])
                for name, value in stored["settings"].items()
                if isinstance(value, dict) and "part" in value
            }
            return cls(
                stored["learner"],
                scenarios,
                kind.settings_type(**stored["settings"] | own),
                stored["seed"],
                checked_value("wrappers", stored["wrappers"], tuple[str, ...]),
                checked_value("needs_wrappers", stored["needs_wrappers"], tuple[str, ...]),
                checked_interface(stored["interface"], scenarios[0]),
                sources=(),
                input_files=[
                    {name: digest for name, digest in files.items() if digest}
                    for files in (stored["input_files"], *stored["more_input_files"])
                ],
                training_drops=[int(key, 16) for key in stored.get("training_drops", ())],
                reward_wrappers=checked_value(
                    "reward_wrappers", stored.get("reward_wrappers", ()), tuple[str, ...]
                ),
            )
        except PartError as error:
            raise PartError(f"{path}: {error}") from None
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}") from None
        except (AttributeError, TypeError, ValueError, ZeroDivisionError) as error:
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
            "input_files": run_digests(self.scenario),
            "more_input_files": list(map(run_digests, self.more_scenarios)),
            "interface": self.interface,
            "wrappers": self.wrappers,
            "needs_wrappers": self.needs_wrappers,
            "versions": versions(),
        }
        if drops := [f"{key:x}" for one in self.scenarios for key in one.fixed_drops()]:
            stored["training_drops"] = drops
        if self.reward_wrappers:
            stored["reward_wrappers"] = self.reward_wrappers
        write_atomically(folder / RUN_FILE, json.dumps(stored, indent=1) + "\n")

    def start(self) -> tuple[Learner, "Run"]:
        """Make the run's learner. Return it with the run, to which its defaults are now applied."""
        if self.wrappers and not self.sources:
            raise ValueError(
                f"this run trains in the wrapper {self.wrappers[0]!r}: pass the wrapped "
                "environment again, or on the command line --wrapper"
            )
        kind = learner_class(self.learner, self.scenario.definition.id)
        envs: Any = (
            list(map(kind.default_env, self.sources))
            if self.sources
            else [BatchEnv(1, one, interface=self.interface) for one in self.scenarios]
        )
        learner = kind(envs if len(envs) > 1 else envs[0], self.settings, self.seed)
        return learner, Run(self.learner, envs, learner.settings, self.seed)

    def flat(self) -> dict[str, Any]:
        """Return everything that defines the run in one dict, so that two runs can be compared."""
        return {
            "learner": self.learner,
            "seed": self.seed,
            "wrappers": list(self.wrappers),
            "environment": self.scenario.definition.id,
            "interface": self.interface,
            "further scenarios": [one.changed() for one in self.more_scenarios],
            **self.scenario.to_dict(),
            **self.settings.to_dict(),
        }


def _own_parts(stored: Mapping[str, object], given: Mapping[str, object]) -> dict[str, object]:
    """Pick the user's objects that a stored scenario names.

    The user's policy for the others of a mixed fleet is not needed, since the trained policy can
    act without it.
    """
    found = {name: given[name] for name in given if isinstance(stored.get(name), dict)}
    if isinstance(others := stored.get("others"), dict):
        found["others"] = AbsentPart("others", others["part"])
    return found


def owner(name: str) -> type[Trained]:
    """Return the class that rebuilds a policy from the weights of the learner of this name."""
    return TorchPolicy if name == TorchPolicy.name else learner_class(name)
