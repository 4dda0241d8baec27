"""The frozen description of one run, which is what a worker gets and what a result stores."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import Any, Literal

from cv2x_env import BatchEnv, Task, WorldSettings
from cv2x_env.benchmark.identity import (
    content_digest,
    describe_scenario,
    scenario_content,
)
from cv2x_env.core.parts import part_name
from cv2x_env.envs.stack import wrapped
from cv2x_env.interfaces.simulator import RAW
from cv2x_env.worlds.manhattan.drops import Drop, DropList

from ..users_code import Reference, loaded

# A "rule" is built in, "stored" is a run folder, and a "policy" is a user's and ready to act. Only
# a "learner" or a "factory" may train.
Kind = Literal["rule", "stored", "policy", "learner", "factory"]


@dataclass(frozen=True, kw_only=True)
class Specification:
    """Everything that decides one run. It is resolved once, and nothing is merged into it later."""

    # The method
    name: str
    kind: Kind
    policy: Any  # This is a built-in name, a `StoredPolicy`, or the user's code.
    origin: Mapping[str, object]  # These JSON values tell `policy` from any other.
    settings: Mapping[str, object]  # These are all a learner's settings, or a policy's arguments.
    interface: str | None  # None leaves it to the policy.
    track: str | None = None  # This track was asked for, but the run may fail to keep to it.
    wrappers: tuple[Any, ...] = ()
    # These are the scenarios to train on, with their rewards. It is empty if nothing trains.
    training: tuple[WorldSettings, ...] = ()
    trains_elsewhere: bool = False  # One training then serves every problem.
    takes_env: bool = False  # It is True for a factory that gets an environment to train in.
    planned_steps: int | None = None  # These are a learner's steps of training, if it can tell.
    # The user asked for this reward or kind of power, so the policy must not state another.
    asked: Mapping[str, object] = field(default_factory=dict)
    # The problem
    task: Task
    scenario: WorldSettings  # This is the task's scenario, with the method's kind of action.
    swept: Mapping[str, object] = field(default_factory=dict)
    # These digests leave the swept settings out, so that a later sweep can add to a line.
    base_problem: str = ""
    base_method: str = ""
    # The run
    seed: int = 0
    episodes: int | None = None
    imports: tuple[Reference, ...] = ()

    @property
    def row_name(self) -> str:
        """The method's name, followed by the value of each swept setting after the first."""
        later = list(self.swept.items())[1:]
        return self.name + "".join(f" at {key} {value}" for key, value in later)

    def environment(self, scenario: WorldSettings | None = None) -> WorldSettings | BatchEnv:
        """Put a scenario, by default the evaluation's, in the method's interface and wrappers."""
        scenario = scenario or self.scenario
        if not self.wrappers and self.interface in (None, RAW) and self.kind != "learner":
            return scenario
        return wrapped(scenario, self.interface, list(map(loaded, self.wrappers)))

    def users_code(self) -> list[object]:
        """Return all the code of this run that is not part of this package."""
        scenarios = (self.scenario, *self.training)
        simulator = self.scenario.definition.simulator
        learner = self.policy.run.learner if self.kind == "stored" else ""
        return [
            *([] if isinstance(self.policy, str) or self.kind == "stored" else [self.policy]),
            *[learner] * (":" in learner),
            *self.imports,
            *self.wrappers,
            *(value for value in self.settings.values() if not _is_plain(value)),
            *(self.task.metrics or {}).values(),
            *(part for scenario in scenarios for part in scenario.parts().values()),
            *[simulator] * (not simulator.__module__.startswith("cv2x_env.")),
        ]

    def method_settings(self) -> dict[str, object]:
        """Return what tells this method from another of the same name, as JSON values."""
        found = {**self.origin, **{name: as_json(x) for name, x in self.settings.items()}}
        for name in sorted(self.scenario.method_fields()):
            if values := dict.fromkeys(vars(scenario)[name] for scenario in self.training):
                found[name] = list(values)
        more = {
            "trains_on": list(map(describe_scenario, self.training)) * self.trains_elsewhere,
            "code": list(map(as_json, [*self.wrappers, *(self.task.metrics or {}).values()])),
            "power": self.asked.get("continuous_power"),
        }
        return found | {name: value for name, value in more.items() if value not in ([], None)}

    def training_key(self) -> dict[str, object]:
        """Return everything that decides the training, except the seed, as JSON values."""
        return {
            "name": self.name,
            "settings": self.method_settings(),
            "interface": self.interface,
            "training": [one.to_dict() | scenario_content(one) for one in self.training],
            "imports": list(map(as_json, self.imports)),
        }

    def to_dict(self) -> dict[str, object]:
        """Return everything except the seed as JSON values, with digests for files and code."""
        rules = ("version", "metric", "lower_is_better", "anonymous")
        return self.training_key() | {
            "track": self.track,
            "task": {rule: vars(self.task)[rule] for rule in rules},
            "metrics": list(self.task.metrics or ()),
            "scenario": self.scenario.to_dict() | scenario_content(self.scenario),
            "swept": dict(self.swept),
            "problem": self.base_problem,
            "method": self.base_method,
            "episodes": self.episodes,
        }

    def summary(self) -> dict[str, object]:
        """Return the columns that `--dry-run` shows."""
        rewards = [str(vars(scenario).get("reward", "")) for scenario in self.training]
        rewards = (
            [f"is offered {reward}" for reward in rewards] if self.kind == "factory" else rewards
        )
        power = {True: "continuous", False: "discrete", None: ""}
        return {
            "method": self.row_name,
            "policy": next(iter(self.origin.values())),
            "trains on": "; ".join(map(describe_scenario, self.training)),
            "reward": self.origin.get("training_reward", "; ".join(dict.fromkeys(rewards))),
            "interface": self.interface or "its own",
            "power": power[vars(self.scenario).get("continuous_power")],
            "wrappers": ", ".join(map(part_name, self.wrappers)),
            "evaluated on": describe_scenario(self.scenario) + ", anonymous" * self.task.anonymous,
            "episodes": self.episodes,
            "training_steps": "" if self.planned_steps is None else self.planned_steps,
            "settings": ", ".join(f"{k}={as_json(x)}" for k, x in self.settings.items()),
        }


def _is_plain(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return True


def as_label(value: object) -> object:
    """Return a swept value as tables show it. Code and files are shown by their names."""
    if isinstance(value, list | tuple) and not _is_plain(value):
        if all(isinstance(one, Drop) for one in value):
            return part_name(DropList(value))
        return "+".join(str(as_label(one)) for one in value)
    return (
        value
        if _is_plain(value)
        else str(value)
        if isinstance(value, PurePath)
        else part_name(value)
    )


def as_json(value: object) -> object:
    """Return a plain value as JSON holds it, and the user's code as its name and digest."""
    if isinstance(value, Reference):
        return f"{value.spec} ({value.digest})"
    if _is_plain(value):
        return json.loads(json.dumps(value))
    return f"{part_name(value)} ({content_digest(value)})"
