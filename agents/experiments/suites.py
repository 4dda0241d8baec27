"""Who runs on each suite unless a user names policies, and for how long learners train."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cv2x_env.worlds import sidelink

from ..catalogue import learner_class
from .venue import Venue

_PAPERS = ("dqn", "dqn-no-mode", "federated-dqn")
_LEVERS = ("fair-packing-no-mode", "fair-packing-no-power", "fair-packing-no-sharing")
_REFERENCE = ("ippo", "mappo", "iql", "vdn", "qmix")
# Of training, over all worlds. A step on the sidelink is a period of hundreds of vehicles.
_BUDGET_STEPS, BUDGET_STEPS = 100_000, {sidelink.ENV_ID: 1600}
# Where a search on a world's training worlds moved a learner off its defaults.
_TUNED: dict[tuple[str, str | None], dict[str, Any]] = {}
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


def default_settings(
    learner: str, scenario: Any, anonymous: bool, given: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """A learner's settings in this world and its epochs for the world's budget, under `given`."""
    kind, world = learner_class(learner), scenario.definition.id
    budget_steps = BUDGET_STEPS.get(world, _BUDGET_STEPS)
    if learner in _PAPERS and anonymous:  # the paper counts epochs of 10 steps
        return {"epochs": max(budget_steps // scenario.max_cycles, 1), **(given or {})}
    # A user's subclass starts from the settings of the learner that it extends.
    names = [vars(parent).get("name") for parent in kind.__mro__]
    tuned = next((_TUNED[world, name] for name in names if (world, name) in _TUNED), {})
    settings = {**tuned, **(given or {})}
    epochs = kind.epochs_for(budget_steps, scenario, kind.settings_type(**settings))
    return settings if epochs is None else {"epochs": epochs} | settings
