"""Whether a run keeps to the track that it named."""

import dataclasses
from collections.abc import Iterator

from cv2x_env.benchmark.identity import describe_scenario
from cv2x_env.benchmark.results import Result
from cv2x_env.benchmark.tracks import OPEN, OTHER_TASK, TRACK_SUITE, TRACKS, Track, open_mark
from cv2x_env.core.parts import part_name
from cv2x_env.core.registry import matching_task

from .specification import Specification


def with_track(
    specification: Specification, result: Result, stated_interface: str | None
) -> Result:
    """Return the result on the track that it named, or else as an open row with the reasons."""
    if specification.track is None:
        return result
    track = TRACKS[specification.track]
    reasons = tuple(dict.fromkeys(_departures(specification, result, stated_interface, track)))
    result = dataclasses.replace(result, asked_track=specification.track, off_track=reasons)
    if reasons:
        return dataclasses.replace(result, track=OPEN)
    return dataclasses.replace(result, track=specification.track, reward=track.reward)


def planned_track(specification: Specification) -> str:
    """Name a run's track before it has run, or say why it is already known to be open."""
    if specification.track is None:
        return ""
    track = TRACKS[specification.track]
    task = specification.task
    at_best = Result(
        policy=specification.name,
        centralized=False,
        task=task.name,
        task_version=task.version,
        seed=specification.seed,
        episodes=task.episodes,
        metrics={},
        interface=specification.interface or track.interface,
        wrappers=tuple(map(part_name, specification.wrappers)),
        stated_steps=specification.planned_steps or 0,
        reward=track.reward,
        trained_on=describe_scenario(task.scenario),
        scenario=specification.scenario.to_dict(),
    )
    reasons = _departures(specification, at_best, track.interface, track)
    return open_mark(reasons) or specification.track


def _departures(
    specification: Specification, result: Result, stated_interface: str | None, track: Track
) -> Iterator[str]:
    """Yield each way in which the run broke its track's rules.

    Both what the run was given and what its policy states are checked. Only a learner, and a
    factory that takes an environment, are known to have been given the track's interface and
    reward. Any other policy must state them.
    """
    task = specification.task
    # A sweep renames its points, but one that changes only the method is still on its task.
    if specification.swept and (same := matching_task(task.scenario)):
        task = same if (same.anonymous, same.metric) == (task.anonymous, task.metric) else task
    was_given = specification.kind == "learner" or specification.takes_env
    training = specification.training
    wrappers = result.wrappers
    if specification.kind == "stored":
        training = specification.policy.run.scenarios
        wrappers = (*wrappers, *specification.policy.run.wrappers)

    if task.suite != TRACK_SUITE:
        yield OTHER_TASK
    if result.interface != track.interface:
        yield f"acts through {result.interface}"
    elif not (was_given or stated_interface):
        yield "does not state its interface"
    for name in wrappers:
        yield f"has the wrapper {name}"
    if result.centralized or result.communicates:
        yield "is centralized" if result.centralized else "communicates"
    if (result.scenario or {}).get("continuous_power"):
        yield "has continuous power"

    if result.training_steps > track.steps:
        yield f"trained for {result.training_steps:,} steps"
    if not result.curve and result.stated_steps is None:
        yield "does not state its training_steps"

    if "training_reward" in specification.origin:
        yield "trained on its own reward"
    elif not (was_given or result.reward):
        yield "does not state its reward"
    elif result.reward not in (None, track.reward):
        yield f"trained with reward={result.reward}"
    wanted = vars(task.scenario.replace(reward=track.reward))
    for scenario in training:
        for name in sorted(scenario.reward_fields):
            # A factory's own code may read a setting that the reward does not.
            is_read = specification.kind == "factory" or not scenario.why_unused(name)
            if is_read and vars(scenario)[name] != wanted[name]:
                yield f"trained with {name}={vars(scenario)[name]}"

    places = [describe_scenario(one) for one in training if not task.scenario.same_physics(one)]
    if result.trained_on not in (None, task.name, describe_scenario(task.scenario)):
        yield f"trained on {result.trained_on}"
    elif places and not task.trains_on:
        yield f"trained on {'; '.join(places)}"
    elif not (training or result.trained_on):
        yield "does not state where it trained"
