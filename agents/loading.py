"""Loading the policy that a user names: a built-in name, a run folder or `module:factory`."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from cv2x_env import TASKS, BatchEnv, Policy, Task, WorldSettings
from cv2x_env.benchmark.identity import file_digest, scenario_content
from cv2x_env.core.policy import PolicyInfo, declare
from cv2x_env.core.scenario import as_folder
from cv2x_env.core.settings import unknown_name
from cv2x_env.envs.api import ScenarioLike, scenario_of
from cv2x_env.interfaces.simulator import RAW

from .catalogue import LEARNER_PARTS, LEARNERS, ready_made, ready_made_names
from .users_code import Reference, call_factory, parameters_of

if TYPE_CHECKING:  # It needs torch.
    from .runs.stored import StoredPolicy

_KEPT_OTHERS = 8
_OTHERS: dict[str, Policy] = {}


def parse_policy(spec: str, trains: bool = False) -> str | Path | Reference:
    """Return a built-in name, the path of a run folder, or a reference to the user's code.

    Nothing is imported. If a folder has the name of a learner, the folder is meant, unless `trains`
    is True.
    """
    if is_run_folder(spec) and not (trains and spec in LEARNERS):
        return Path(spec)
    names = [*ready_made_names(), *LEARNERS]
    found = spec if spec in names else Reference.find(spec)
    if found is None and as_folder(spec):
        raise ValueError(f"there is no run folder {Path(spec).absolute()}")
    if found is None:
        hint = unknown_name("policy", spec, names)
        raise ValueError(f"{hint} (a run folder or module:factory will do too)")
    return found


def is_run_folder(spec: str) -> bool:
    """Return whether `spec` names a folder, and is not the name of a ready-made policy."""
    return spec not in ready_made_names() and Path(spec).is_dir()


def load_policy(spec: str, scenario: ScenarioLike, seed: int = 0, **settings: object) -> Policy:
    """Build a policy from its name.

    Args:
        spec: A name from `cv2x list`, a run folder, or `module:factory`.
        scenario: Anything that `BatchEnv` takes as its scenario.
        seed: The seed of the policy's own random draws.
        **settings: The settings of a factory, or of a built-in policy that has any. For a run
            folder, pass the functions that it was trained with, such as `cluster` or `network`.

    Returns:
        A `Policy`.

    Raises:
        ValueError: If the name is unknown, or the policy does not fit the scenario.
    """
    found = parse_policy(spec)
    if isinstance(found, Reference):
        return call_factory(found.load(), [scenario], seed, settings)
    if isinstance(found, str):
        task = TASKS.get(scenario) if isinstance(scenario, str) else scenario
        given = task if isinstance(task, Task) else None
        return built_in_policy(found, scenario, seed, settings, given)
    stored = read_run_folder(found, scenario_of(scenario), settings)
    return stored.build(scenario_of(scenario).replace(**kind_of_power(stored, scenario)))


def built_in_policy(
    name: str,
    source: ScenarioLike,
    seed: int,
    settings: Mapping[str, object],
    task: Task | None = None,
) -> Policy:
    """Build a ready-made policy.

    Only a rule that takes any spaces is given a `BatchEnv` with its interface and wrappers. The
    others get the scenario. A rule with fitted parameters also gets the `task`, whose metric will
    rank it.
    """
    if name in LEARNERS:
        raise ValueError(f"{name} must learn first: run cv2x train {name}, then give its folder")
    scenario = scenario_of(source)
    built_in = ready_made(name, scenario.definition.id)
    if name == "pretrained" and scenario.action_space().shape:
        raise ValueError(f"{name} picks discrete actions, and this scenario's are continuous")
    factory = built_in.load()
    if settings and "settings" not in parameters_of(factory):
        raise ValueError(f"{name} takes no settings")
    given = source if built_in.takes_any_spaces and isinstance(source, BatchEnv) else scenario
    ranked = {"task": task} if "task" in parameters_of(factory) else {}
    policy = factory(given, seed, **ranked, **settings)
    declared = PolicyInfo.of(policy)
    declare(policy, training_steps=declared.training_steps or 0)
    if not built_in.takes_any_spaces:
        declare(policy, interface=declared.interface or RAW)
    return policy


def read_run_folder(
    folder: Path, scenario: WorldSettings, parts: Mapping[str, object]
) -> "StoredPolicy":
    """Read a run folder. `parts` are the user's functions that its learner's settings name."""
    from .runs.stored import StoredPolicy

    if parts.keys() - set(LEARNER_PARTS):
        raise ValueError(f"{folder} takes no settings")
    return StoredPolicy.read(folder, **scenario.parts(), **parts)


def kind_of_power(stored: "StoredPolicy", source: ScenarioLike) -> dict[str, object]:
    """Return the `continuous_power` of the training as a dict, if both scenarios have it."""
    trained = vars(stored.run.scenario)
    names = {"continuous_power"} & trained.keys() & vars(scenario_of(source)).keys()
    return {name: trained[name] for name in names}


def load_others(others: str | Reference, road: WorldSettings, seed: int) -> Policy:
    """Return the policy that a scenario's `others` names.

    Recent policies are cached, because some take a search to make.
    """
    folder = as_folder(others)
    content = (
        file_digest(folder) if folder else others.digest if isinstance(others, Reference) else None
    )
    key = repr((others, content, type(road), road.to_dict(), scenario_content(road), seed))
    if key not in _OTHERS:
        _OTHERS[key] = _new_others(others, road, seed)
        for old in list(_OTHERS)[:-_KEPT_OTHERS]:
            del _OTHERS[old]
    return copy.deepcopy(_OTHERS[key])


def _new_others(others: str | Reference, road: WorldSettings, seed: int) -> Policy:
    if isinstance(others, Reference):
        return others.build(road, seed)
    if folder := as_folder(others):
        return read_run_folder(folder, road, {}).build(road)
    if others in (*ready_made_names(), *LEARNERS):
        return built_in_policy(others, road, seed, {})
    if Reference.find(others):
        raise ValueError(
            f"a setting imports no code: give the policy of {others} itself, or on the command "
            f"line --others {others}"
        )
    hint = unknown_name("policy", others, ready_made_names())
    raise ValueError(f"{hint} (a run folder needs a slash, as in ./{others})")
