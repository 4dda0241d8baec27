"""Resolving a method on a problem into a specification. This is the one place that merges settings.

An option is given either for one row, or for all rows. A row's own option overrides a shared one,
and is an error if the row cannot take it. A shared option goes to those rows that can take it.
"""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cv2x_env import WORLDS, BatchEnv, Scenario, Task
from cv2x_env.benchmark.identity import content_digest, file_digest
from cv2x_env.benchmark.tracks import MIXERS, TEAM, TRACKS, checked_track
from cv2x_env.core.parts import part_name
from cv2x_env.core.policy import PolicyInfo
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import unknown_name
from cv2x_env.envs.mixed import has_no_agent
from cv2x_env.interfaces.simulator import RAW, checked_interface

from ..catalogue import LEARNER_PARTS, LEARNERS, is_learner, learner_class, ready_made
from ..loading import built_in_policy, kind_of_power, read_run_folder
from ..users_code import OFFERED, Reference, loaded, loaded_parts, parameters_of
from .methods import METHOD_OPTIONS, as_list, with_wrappers_found
from .problems import training_scenario
from .specification import Kind, Specification

Options = Mapping[str, Any]
_ENVS = {"env", "envs"}  # A factory receives wrappers through these arguments.


def split_options(
    name: str, settings: Options, task: Task
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a row's own options, which were given as `NAME.key`, and the shared options."""
    scenario = task.scenario
    of_problem = scenario.to_dict().keys() - scenario.method_fields()
    split = [(*key.rpartition(".")[::2], value) for key, value in settings.items()]
    own = {key: value for owner, key, value in split if owner == name}
    shared = {key: value for owner, key, value in split if not owner and key not in of_problem}
    return with_wrappers_found(own), with_wrappers_found(shared)


def check_all_taken(settings: Options, specifications: list[Specification]) -> None:
    """Raise if a setting has reached neither a problem nor a method."""
    names = list({one.name: None for one in specifications})
    fields = [name for one in specifications for name in one.scenario.to_dict()]
    taken = dict.fromkeys([*fields, *(key for one in specifications for key in one.settings)])
    for owner, _, key in (key.rpartition(".") for key in settings):
        if owner and owner not in names:
            raise ValueError(f"{key} is given for an {unknown_name('policy', owner, names)}")
        if not owner and key not in (*taken, *METHOD_OPTIONS):
            if key in ("epochs", *LEARNER_PARTS):
                raise ValueError(f"{key} is a setting of a learner, and no policy here takes it")
            raise ValueError(_unknown_setting(key, taken))
        _check_reward_reads(key, [one for one in specifications if owner in ("", one.name)])


def _check_reward_reads(key: str, specifications: list[Specification]) -> None:
    """Raise if this is a setting of the reward, and none of these rows trains on one that reads it.

    A factory, a wrapper and a learner that makes its own rewards may read any setting.
    """
    trained = [one for one in specifications if one.training and key in one.scenario.reward_fields]
    if any(x.kind != "learner" or x.wrappers or "training_reward" in x.origin for x in trained):
        return
    reasons = [scenario.why_unused(key) for one in trained for scenario in one.training]
    if reasons and all(reasons):
        raise ValueError(f"{key} would have no effect on {trained[0].name}: {reasons[0]}")


def _unknown_setting(key: str, known: Iterable[str]) -> str:
    """Word the error for an unknown setting, which may be one of another environment."""
    owners = [one.id for one in WORLDS.values() if key in one.settings.__dataclass_fields__]
    if owners:
        return f"unknown setting {key!r} in this environment; it belongs to {', '.join(owners)}"
    return unknown_name("setting", key, known)


def specify(
    name: str, policy: object, task: Task, own: Options, shared: Options, trains: bool = True
) -> Specification:
    """Decide everything that a run does, and check it, so that a mistake shows before any work.

    Args:
        name: The name of the row.
        policy: What `parse_policy` gives, or the user's own object.
        task: The problem.
        own: The row's own options, which are the fields of a `Method` and its settings.
        shared: The options that were given for every row.
        trains: Whether the run may train. It is False for the commands that only play a policy.
    """
    options = {**shared, **own}
    method_fields = task.scenario.method_fields()
    changes = {key: options[key] for key in options.keys() & method_fields}
    scenario = task.scenario.replace(**changes)
    if options.get("interface") is not None:
        checked_interface(options["interface"], scenario)
    kind, policy = _kind_of(policy, own)
    track = checked_track(options.get("track"))
    if track and not isinstance(scenario, Scenario):
        raise ValueError(f"the tracks are on the crossroad, and {scenario.definition.id} has none")
    found = Specification(
        name=name,
        kind=kind,
        policy=policy,
        origin=_origin(kind, policy),
        settings={k: x for k, x in own.items() if k not in (*METHOD_OPTIONS, *method_fields)},
        interface=options.get("interface"),
        track=None if kind == "rule" else track,  # A rule belongs to no track.
        wrappers=(*as_list(shared.get("wrappers", [])), *as_list(own.get("wrappers", []))),
        asked={key: changes[key] for key in changes.keys() & {"continuous_power"}},
        task=task,
        scenario=scenario,
    )
    for metric in (task.metrics or {}).values():
        parameters_of(loaded(metric))
    if kind == "learner" and not trains:
        raise ValueError(f"{name} must learn first: run cv2x train, then give its folder")
    if trains and kind in ("learner", "factory"):
        found = _with_training(found, options.get("train_on", ()), changes)
    resolve = {"rule": _rule, "stored": _stored, "learner": _learner, "factory": _factory}
    found = resolve[kind](found, own, shared) if kind in resolve else found
    of_play = {"interface", "wrappers", "continuous_power", *["track"] * (found.track == track)}
    for key in own.keys() - found.settings.keys() - of_play:
        if not found.training or key not in (*METHOD_OPTIONS, *method_fields):
            raise ValueError(f"{name} does not train here, so it takes no {key}")
    if kind == "policy" and found.settings:
        raise ValueError(f"{name} is a policy already, and takes no settings")
    if has_no_agent(scenario):  # The user's policy runs no agent, so nothing is trained.
        BatchEnv(1, scenario.replace(share=1))
        return dataclasses.replace(found, training=(), trains_elsewhere=False, wrappers=())
    return _without_idle_wrappers(found, own)


def _without_idle_wrappers(found: Specification, own: Options) -> Specification:
    """Leave out the wrappers that only change rewards, if the policy does not train in them."""
    wrappers = BatchEnv(1, found.environment()).wrappers()
    if found.training or found.takes_env or len(wrappers) != len(found.wrappers):
        return found
    trained_in = found.policy.run.wrappers if found.kind == "stored" else ()
    if trained_in:
        PolicyInfo(found.name, needs_wrappers=found.policy.run.needs_wrappers).check_fits(
            RAW, wrappers
        )
    kept = tuple(
        given
        for given, wrapper in zip(found.wrappers, wrappers, strict=True)
        if not wrapper.changes_only_rewards
        or wrapper.adds_metrics
        or type(wrapper).__name__ in trained_in
    )
    for wrapper in (one for one in as_list(own.get("wrappers", [])) if one not in kept):
        raise ValueError(
            f"{found.name} does not train here, so {part_name(wrapper)} would never run"
        )
    return dataclasses.replace(found, wrappers=kept)


def _kind_of(policy: Any, own: Options) -> tuple[Kind, Any]:
    if isinstance(policy, str):
        return "learner" if policy in LEARNERS else "rule", policy
    if isinstance(policy, os.PathLike):
        return "stored", Path(policy)
    found = loaded(policy)
    if is_learner(found):
        return "learner", found.name if found.__module__.startswith("cv2x_agents.") else policy
    # Tell a policy from a factory by its signature. A policy takes observations and masks, so it
    # has at least two parameters and requires one. None of them is named like an argument that a
    # factory is offered, or like one of the method's settings.
    parameters = parameters_of(getattr(found, "forward", found))
    needs_one = any(one.default is one.empty for one in parameters.values())
    is_policy = needs_one and len(parameters) > 1 and not parameters.keys() & {*OFFERED, *own}
    return "policy" if is_policy else "factory", policy


def _origin(kind: Kind, policy: Any) -> dict[str, object]:
    key = kind if kind in ("learner", "factory") else "policy"
    if isinstance(policy, str):
        return {key: policy}
    if isinstance(policy, Path):
        return {key: "a run folder", "weights_digest": file_digest(policy)}
    if isinstance(policy, Reference):
        return {key: policy.spec, "source_digest": policy.digest}
    return {
        key: f"{policy.__module__}:{part_name(policy)}",
        "source_digest": content_digest(policy),
    }


def _with_training(found: Specification, train_on: object, changes: Options) -> Specification:
    """Add the scenarios to train on. Those that are named do not get the problem's settings."""
    sources = as_list(train_on) or found.task.trains_on
    if as_list(train_on) == ["same"]:
        sources = []
    named = [training_scenario(source, found.scenario.parts()) for source in sources]
    for definition in (one.definition for one in named):
        if definition.name != found.scenario.definition.name:
            evaluated_in = found.scenario.definition.id
            raise ValueError(
                f"what trains in {definition.id} cannot be evaluated in {evaluated_in}"
            )
    # One policy has one kind of action, which is the problem's unless the method says otherwise.
    power = {k: x for k, x in vars(found.scenario).items() if k == "continuous_power"}
    return dataclasses.replace(
        found,
        training=tuple(one.replace(**{**power, **changes}) for one in named) or (found.scenario,),
        trains_elsewhere=bool(named),
        asked={key: changes[key] for key in changes.keys() & {"continuous_power", "reward"}},
    )


def _on_track(found: Specification) -> Specification:
    """Give a run that trains its track's interface and reward, unless it has asked for others."""
    if found.track is None:
        return found
    track = TRACKS[found.track]
    reward = found.asked.get("reward", track.reward)
    return dataclasses.replace(
        found,
        interface=found.interface or track.interface,
        training=tuple(scenario.replace(reward=reward) for scenario in found.training),
    )


def _rule(found: Specification, own: Options, _shared: Options) -> Specification:
    built_in = ready_made(found.policy, found.scenario.definition.id)
    if found.settings:
        built_in_policy(found.policy, found.scenario, 0, found.settings)
    usual = built_in.interface or RAW
    found = dataclasses.replace(found, interface=found.interface or usual)
    if built_in.takes_any_spaces or has_no_agent(found.scenario):
        return found
    bare = dataclasses.replace(found, interface=usual, wrappers=())
    envs = [BatchEnv(1, one.environment()) for one in (found, bare)]
    spaces = [(env.interface, env.observation_space, env.action_space) for env in envs]
    if spaces[0] == spaces[1]:
        return found
    problem = f"{found.policy} knows the environment's own spaces only"
    if own.get("wrappers") or own.get("interface", usual) != usual:
        raise ValueError(f"{problem}, so it takes no interface or wrapper that changes them")
    warn(f"{problem}, so it runs without --interface and --wrapper")
    return bare


def _stored(found: Specification, _own: Options, shared: Options) -> Specification:
    """Read a run folder into the specification, as a worker may not be able to reach the folder."""
    stored = read_run_folder(found.policy, found.scenario, loaded_parts(found.settings))
    parts = {key: shared[key] for key in shared.keys() & stored.run.settings.parts()}
    settings = {**parts, **found.settings}
    scenario = found.scenario.replace(**kind_of_power(stored, found.scenario) | dict(found.asked))
    stored.with_parts(**loaded_parts(settings)).build(scenario)
    interface = found.interface or stored.run.interface
    return dataclasses.replace(
        found, policy=stored, settings=settings, scenario=scenario, interface=interface
    )


def _factory(found: Specification, own: Options, shared: Options) -> Specification:
    parameters = parameters_of(loaded(found.policy))
    takes_any = any(one.kind == one.VAR_KEYWORD for one in parameters.values())
    for key in () if takes_any else found.settings.keys() - parameters:
        raise ValueError(unknown_name(f"argument of {found.name}", key, parameters))
    # A factory may well have an argument that is called `reward` or `interface`.
    options = {**shared, **own}
    if found.track and found.training:
        track = TRACKS[found.track]
        options = {
            "interface": track.interface,
            "reward": track.reward,
            "steps": track.steps,
        } | options
        # A factory that cannot receive the interface must say itself which one it took.
        takes_interface = parameters.keys() & {*_ENVS, "interface"}
        interface = found.interface or (track.interface if takes_interface else None)
        found = dataclasses.replace(_on_track(found), interface=interface)
    named = {key: options[key] for key in options if key in parameters and key not in OFFERED}
    settings = {**named, **found.settings}
    takes = parameters.keys() & {"scenario", "scenarios", "env", "envs"}
    training = found.training if takes else ()
    takes_env = bool(takes & _ENVS)
    if found.training and found.wrappers and not takes_env:
        raise ValueError(
            f"{found.name} cannot receive the wrapper {part_name(found.wrappers[0])}: let it take "
            "the argument env, and train in that"
        )
    if training[1:] and not takes & {"scenarios", "envs"}:
        problem = f"{found.name} takes one of {len(training)} scenarios: let it take `scenarios`"
        if "train_on" in own.keys() | shared.keys():
            raise ValueError(problem)
        warn(problem)
        training = training[:1]
    return dataclasses.replace(found, settings=settings, training=training, takes_env=takes_env)


def _learner(found: Specification, _own: Options, shared: Options) -> Specification:
    policy = found.policy
    environment = found.scenario.definition.id
    learner = learner_class(policy, environment) if isinstance(policy, str) else loaded(policy)
    fields = learner.settings_type.__dataclass_fields__
    scenario_fields = found.scenario.to_dict()
    # Where a setting takes the user's code in one learner, it may take only names in another.
    code = {key for key in shared if callable(shared[key]) or isinstance(shared[key], Reference)}
    taken = {key for key in fields if key not in code or "choices" in fields[key].metadata}
    given = {**{key: shared[key] for key in shared.keys() & taken}, **found.settings}
    for key in given.keys() - fields:
        if key in scenario_fields:
            raise ValueError(f"{key} is a setting of the problem, which all rows share")
        raise ValueError(_unknown_setting(key, [*fields, *scenario_fields]))
    if found.training[1:] and not learner.takes_several_scenarios:
        raise ValueError(
            f"{found.name} trains on one scenario; the reference learners take several"
        )
    is_mixer = any(vars(kind).get("name") in MIXERS for kind in learner.__mro__)
    if is_mixer and found.track not in (None, TEAM):
        raise ValueError(
            f"{found.name} adds the agents' rewards up, so it enters only track {TEAM}"
        )
    if learner.takes_interfaces:
        found = _on_track(found)
    defaults = [learner.defaults_for(scenario) for scenario in found.training]
    needed = defaults[0][1].get("continuous_power")
    if needed is not None and "continuous_power" in found.asked:
        kind = "continuous" if needed else "discrete"
        raise ValueError(f"{found.name} needs {kind} actions, so leave continuous_power to it")
    origin = found.origin
    if not learner.takes_interfaces:  # Such a learner works out its rewards from the simulator.
        origin = {**origin, "training_reward": "its own"}
        if "reward" in found.asked:
            raise ValueError(f"{found.name} makes its own rewards, so it takes no reward")
    training = tuple(
        scenario.replace(**changes)
        for scenario, (_, changes) in zip(found.training, defaults, strict=True)
    )
    # The learner's reward may be slow to work out, so an evaluation has it only for wrappers.
    names = found.scenario.method_fields() if found.wrappers else {"continuous_power"}
    scenario = found.scenario.replace(**{k: x for k, x in vars(training[0]).items() if k in names})
    interface = found.interface or defaults[0][0]
    envs = [one if has_no_agent(one) else BatchEnv(1, one, interface=interface) for one in training]
    whole = learner.settings_for(envs, found.task.anonymous, **loaded_parts(given))
    return dataclasses.replace(
        found,
        origin=origin,
        settings=whole.to_dict() | {key: given[key] for key in given.keys() & whole.parts()},
        interface=interface,
        training=training,
        planned_steps=learner.planned_steps(training, whole),
        scenario=scenario,
    )
