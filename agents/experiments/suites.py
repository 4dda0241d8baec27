"""Who runs on each suite unless a user names policies, and for how long learners train."""

from typing import Any, NamedTuple

from .venue import Venue

_PAPERS = ("dqn", "dqn-no-mode", "federated-dqn")
_LEVERS = ("fair-packing-no-mode", "fair-packing-no-power", "fair-packing-no-sharing")
_ANONYMOUS_STEPS = 100_000
_RULES = ("uniform", "random-selection", "pretrained")


class Lineup(NamedTuple):
    """Beside the suite's baselines."""

    policies: tuple[str, ...]
    learners: tuple[str, ...] = ()
    learners_tasks: tuple[str, ...] | None = None  # None: all


LINEUPS = {
    "indexed": Lineup((*_RULES, "centralized"), (*_PAPERS, "shared-ppo")),
    "anonymous": Lineup((*_RULES, "retry", *_LEVERS), _PAPERS, ("light", "dense")),
    "manhattan": Lineup((), ("double-dqn",), ("manhattan-4",)),
    "sidelink": Lineup(("uniform", "pretrained")),
}
_OTHERS = Lineup(("uniform",))


def suite_baselines(scenario: Any, anonymous: bool) -> list[str]:
    """Those that stand in every table: of the world's suite that has the same protocol."""
    world = scenario.definition
    alike = sorted(world.tasks, key=lambda task: task.anonymous != anonymous)
    discrete = not scenario.action_space().shape
    return list(world.baselines.get(alike[0].suite, ())) if alike and discrete else []


def default_policies(venue: Venue, tasks_were_named: bool) -> list[str]:
    """The learners first, as they take longest."""
    lineup = LINEUPS.get(venue.task.suite, _OTHERS)
    learns = tasks_were_named or venue.task.name in (lineup.learners_tasks or [venue.task.name])
    return [*(lineup.learners if learns else ()), *lineup.policies]


def default_settings(learner: str, scenario: Any, anonymous: bool) -> dict[str, Any]:
    """The paper counts epochs of 10 steps. Longer episodes get a budget of steps instead."""
    if learner in _PAPERS and anonymous:
        return {"epochs": max(_ANONYMOUS_STEPS // scenario.max_cycles, 1)}
    return {}
