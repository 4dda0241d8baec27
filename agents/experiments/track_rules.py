"""Whether a finished run has kept to the track that it named."""

import dataclasses
from collections.abc import Iterator

from cv2x_env.benchmark.identity import describe_scenario
from cv2x_env.benchmark.results import Result
from cv2x_env.benchmark.tracks import OPEN, TRACK_SUITE, TRACKS, Track

from .specification import Specification


def with_track(specification: Specification, result: Result) -> Result:
    """Return the result on the track that it named, or else as an open row with the reasons."""
    if specification.track is None:
        return result
    reasons = tuple(dict.fromkeys(_departures(specification, result, TRACKS[specification.track])))
    track = OPEN if reasons else specification.track
    return dataclasses.replace(
        result, track=track, asked_track=specification.track, off_track=reasons
    )


def _departures(specification: Specification, result: Result, track: Track) -> Iterator[str]:
    """Yield each way in which the run broke its track's rules.

    Both what the run was given and what its policy states are checked.
    """
    task = specification.task
    training = specification.training
    wrappers = result.wrappers
    if specification.kind == "stored":
        training = specification.policy.run.scenarios
        wrappers = (*wrappers, *specification.policy.run.wrappers)

    if task.suite != TRACK_SUITE:
        yield "is on a task outside the tracks"
    if result.interface != track.interface:
        yield f"acts through {result.interface}"
    for name in wrappers:
        yield f"has the wrapper {name}"
    if result.centralized or result.communicates:
        yield "is centralized" if result.centralized else "communicates"
    if (result.scenario or {}).get("continuous_power"):
        yield "has continuous power"

    steps = max(result.training_steps, result.stated_steps or 0)
    if steps > track.steps:
        yield f"trained for {steps:,} steps"
    if not result.curve and result.stated_steps is None:
        yield "does not state its training_steps"

    if "training_reward" in specification.origin:
        yield "trained on its own reward"
    elif not result.reward and (specification.kind == "stored" or not training):
        yield "does not state its reward"
    elif result.reward not in (None, track.reward):
        yield f"trained with reward={result.reward}"
    wanted = vars(task.scenario.replace(reward=track.reward))
    for scenario in training:
        for name in sorted(scenario.reward_fields):
            if vars(scenario)[name] != wanted[name]:
                yield f"trained with {name}={vars(scenario)[name]}"

    places = [describe_scenario(one) for one in training if not task.scenario.same_physics(one)]
    if result.trained_on not in (None, task.name, describe_scenario(task.scenario)):
        yield f"trained on {result.trained_on}"
    elif places and not task.trains_on:
        yield f"trained on {'; '.join(places)}"
    elif not (training or result.trained_on):
        yield "does not state where it trained"
