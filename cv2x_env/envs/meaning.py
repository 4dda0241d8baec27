"""What a policy's actions and observations mean, and how it acts where that meaning differs."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from ..core.arrays import Array
from ..core.policy import Policy, PolicyError, PolicyInfo, declare
from ..core.scenario import WorldSettings
from ..interfaces.memory import shown_layout
from ..interfaces.simulator import RAW

_LEVELS = "power_levels_dbm"
# In any environment that has them, these settings say which power and which resource an action
# stands for.
_POWER_SETTINGS = (
    *("continuous_power", "max_power_dbm", "num_power_levels", _LEVELS, "allow_silence"),
)
_RESOURCE_SETTINGS = ("rate_hz", "num_subchannels")


@dataclass(frozen=True)
class Meaning:
    """The facts that fix what a policy's actions and observed values mean.

    They leave out sizes, roads, channels and traffic, since a policy may well be evaluated with
    other values of those.
    """

    facts: dict[str, object]  # The keys are the names that an error message uses.
    choices: dict[str, tuple[object, ...]]  # An action picks one value from each of these.

    @classmethod
    def of(cls, scenario: WorldSettings, interface: str) -> Self:
        """Find the meaning in one scenario, as it is seen through an interface."""
        names = [*_POWER_SETTINGS]
        layout = scenario.space_layout()
        facts: dict[str, object] = {"environment": scenario.definition.name}
        if layout and interface == RAW:
            names += _RESOURCE_SETTINGS
            columns = layout.checked_columns(scenario.num_agents, scenario.observation_size)
            facts["(resources, options)"] = np.shape(layout.actions)
            facts["observed columns"] = columns[0].tolist()
        elif layout:
            shown, _ = shown_layout(layout, interface == "shortlist")
            facts["(resource features, own features, options)"] = shown[1:]
        # The shape_fields of our own environments include the number of agents. Shared weights
        # serve any number of agents, so only the shape_fields of a user's environment count here.
        owner = next(kind for kind in type(scenario).__mro__ if "shape_fields" in vars(kind))
        if not owner.__module__.startswith("cv2x_env."):
            facts |= scenario_values(scenario, scenario.shape_fields)
        facts |= {name: value for name, value in vars(scenario).items() if name in names}
        # A scenario that names the default levels means the same as one that names none.
        if _LEVELS in facts and len(levels := getattr(scenario, "powers_dbm", ())) > 1:
            facts[_LEVELS] = levels
        return cls(facts, scenario.action_choices())

    def actions_in(self, other: Self) -> Array | None:
        """Return the index that each action has in `other`, or None if `other` lacks any."""
        there = {x: index for index, x in enumerate(itertools.product(*other.choices.values()))}
        indices = [there.get(x) for x in itertools.product(*self.choices.values())]
        return None if None in indices else np.array(indices)


def scenario_values(scenario: WorldSettings, names: tuple[str, ...]) -> dict[str, object]:
    """Return the scenario's settings or properties of these names."""
    return {name: getattr(scenario, name) for name in names}


def keep_meaning(
    policy: Policy,
    scenarios: Sequence[WorldSettings],
    interface: str = RAW,
    used_in: WorldSettings | None = None,
) -> Policy:
    """Record on a policy what its actions mean, and return it ready to act in `used_in`."""
    meanings = [Meaning.of(scenario, interface) for scenario in scenarios]
    fit = functools.partial(as_meant, policy, meanings, interface)
    continuous_power = vars(scenarios[0]).get("continuous_power")
    declare(policy, for_scenario=fit, continuous_power=continuous_power)
    return policy if used_in is None else fit(used_in)


def as_meant(
    policy: Policy, meanings: list[Meaning], interface: str, scenario: WorldSettings
) -> Policy:
    """Fit a policy to a scenario. Renumber its actions if that is exact, and refuse all else."""
    declared, found = PolicyInfo.of(policy), Meaning.of(scenario, interface)
    meant = found if found in meanings else meanings[0]
    before, now = meant.facts | meant.choices, found.facts | found.choices
    actions = meant.actions_in(found) if meant.choices != found.choices else None
    # A wrapper may have given the actions a meaning of its own.
    if actions is not None and meant.facts == found.facts and not declared.needs_wrappers:
        return declare(_Translated(policy, actions), **vars(declared))
    if before.get(_LEVELS) is None and vars(scenario).get(_LEVELS) is None:
        now.pop(_LEVELS, None)  # A model of an earlier release holds None for the default levels.
    changes = [
        f"{name} was {value!s:.60} and is {now[name]!s:.60}"
        for name, value in before.items()
        if now.get(name, value) != value
    ]
    if changes:
        raise PolicyError(
            f"the actions or observations of {declared.name} mean something else here than where "
            f"it was made: {'; '.join(changes)}. Use the training's settings for those, such as "
            "its observation and its powers"
        )
    return policy


class _Translated:
    """A policy in a scenario that gives its actions other numbers."""

    def __init__(self, policy: Policy, actions: Array) -> None:
        self._policy = policy
        self._actions = actions

    def __call__(self, observations: Array, masks: Array, /, *views: object, **_: object) -> Array:
        offered = masks[..., self._actions]
        chosen = self._actions[np.asarray(self._policy(observations, offered, *views), np.int64)]
        return np.where(offered.any(axis=-1), chosen, masks.argmax(axis=-1))
