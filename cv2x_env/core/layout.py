"""What an environment's observations and actions mean, so that interfaces can be built on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .actions import checked_indices
from .arrays import Array
from .settings import checked_value


def checked_observation(observation: ArrayLike, size: int) -> Array:
    """Return raw observations as float32 (..., size), or raise if their size is wrong."""
    values = np.asarray(observation, np.float32)
    if values.shape[-1:] != (size,):
        hint = f"; if a wrapper has added values, cut them off with [..., :{size}]"
        raise ValueError(
            f"an observation of this scenario has {size} values, "
            f"but the shape given is {values.shape}{hint * (values.shape[-1:] > (size,))}"
        )
    return values


class Feature(NamedTuple):
    """One observed quantity, which an interface shows as `(value - centre) / spread`.

    Attributes:
        columns: Its place in the observation: (resources,) for a resource's feature, and one
            number for an agent's own. Add a leading axis of agents if the place differs by agent.
        centre: Its usual value.
        spread: Its usual distance from `centre`.
        crowding: For a resource's feature, how much worse the resource gets when the feature rises
            by one `spread`. The shortlist ranks the resources by the sum of this over their
            features.
    """

    columns: ArrayLike
    centre: float = 0.0
    spread: float = 1.0
    crowding: float = 0.0


@dataclass(frozen=True, kw_only=True)
class SpaceLayout:
    """The meaning of an environment's observed values and actions.

    `WorldSettings.space_layout` returns one. Only the first three fields are required.

    Attributes:
        resource_features: What an agent observes of every resource.
        own_features: What it observes of itself.
        actions: (resources, options), the action that uses each resource in each way, such as at
            each power. Under a `HybridSpace` these are indices of its choices.
        idle_action: The action that picks no resource. The agent waits, or keeps what it holds.
            None if an agent must send, which masks the interfaces' action 0.
        held_resource: If idling keeps a resource, one factor for each own feature. The sum of the
            features' raw values times these factors must be the index of the resource held. None
            means that idling is silence.
        shared_resources: The resources that other users hold, and that an agent may share at a
            price.
        period_steps: After this many steps the agents' work repeats.
        load_feature: The own feature that falls when a transmission gets through, if any does.
        time_left_feature: The own feature that rises when a new message comes. It needs a
            `load_feature`. With both, the interface tells the agent how its messages have fared.
        outage_progress: A threshold for each option. If a transmission lowers the raw load by no
            more than this, it has spoiled its message. None means that no transmission spoils a
            message.
        newcomer_feature: The own feature that is above 0 when another vehicle has taken the
            agent's place, which clears its memory.
        known_info: The info keys that a real agent could know. A method that reads any other key is
            marked centralized.
        shortlist_size: The number of resources on the shortlist, not counting the shared ones.
        shortlist_shared: The number of shared resources on the shortlist.
        recency: The weight, from 0 to 1, of the last step when the shortlist ranks resources. The
            remaining weight goes to the running mean for this point of the period.
        tie_margin: Resources whose crowding is within this of the least are listed in random
            order. Where many agents hear the same, they would otherwise all move to one resource.
        silent_power: Under a `HybridSpace`, the power at or below which an agent is silent.
    """

    resource_features: Sequence[Feature]
    own_features: Sequence[Feature]
    actions: ArrayLike
    idle_action: int | None = 0
    held_resource: Sequence[float] | None = None
    shared_resources: Sequence[int] = ()
    period_steps: int = 1
    load_feature: int | None = None
    time_left_feature: int | None = None
    outage_progress: Sequence[float] | None = None
    newcomer_feature: int | None = None
    known_info: Sequence[str] = ()
    shortlist_size: int = 3
    shortlist_shared: int = 1
    recency: float = 0.5
    tie_margin: float = 0.0
    silent_power: float = -1.0

    def extended(self, first_column: int, per_resource: int, own: int) -> Self:
        """Describe an observation to which values have been appended.

        Args:
            first_column: Where the new values begin.
            per_resource: The number of new features of every resource. Their values come first.
            own: The number of new features of the agent itself.

        Returns:
            A copy with those features after its present ones.
        """
        resources = np.shape(self.actions)[0]
        by_resource = first_column + np.arange(per_resource * resources).reshape(-1, resources)
        own_columns = first_column + by_resource.size + np.arange(own)
        held = self.held_resource
        return replace(
            self,
            resource_features=[*self.resource_features, *map(Feature, by_resource)],
            own_features=[*self.own_features, *map(Feature, own_columns)],
            held_resource=None if held is None else [*held, *[0.0] * own],
        )

    def checked_actions(self, num_actions: int) -> Array:
        """Check all but the columns, and return `actions` as int64 (resources, options)."""
        actions = checked_indices("the layout's actions", self.actions, num_actions)
        if actions.ndim != 2 or not actions.size:
            raise ValueError(
                f"the layout's actions must have shape (resources, options), not {actions.shape}"
            )
        checked_indices("the layout's shared_resources", self.shared_resources, len(actions))
        own = len(self.own_features)
        for name, kind, low, high in (
            ("idle_action", int | None, 0, num_actions - 1),
            ("period_steps", int, 1, 10_000),
            ("load_feature", int | None, 0, own - 1),
            ("time_left_feature", int | None, 0, own - 1),
            ("newcomer_feature", int | None, 0, own - 1),
            ("shortlist_size", int, 1, 10_000),
            ("shortlist_shared", int, 0, 10_000),
            ("recency", float, 0, 1),
            ("tie_margin", float, 0, 1e30),
            ("silent_power", float, -1, 1),
        ):
            checked_value(f"the layout's {name}", vars(self)[name], kind, (low, high))
        if self.held_resource is not None and len(self.held_resource) != own:
            raise ValueError(f"the layout's held_resource needs a factor for {own} own features")
        if self.time_left_feature is not None and self.load_feature is None:
            raise ValueError("the layout's time_left_feature needs a load_feature")
        if self.outage_progress is not None and len(self.outage_progress) != actions.shape[1]:
            raise ValueError("the layout's outage_progress needs a value for each option")
        for feature in (*self.resource_features, *self.own_features):
            for name, least in (("spread", 1e-30), ("centre", -1e30), ("crowding", -1e30)):
                checked_value(f"a feature's {name}", getattr(feature, name), float, (least, 1e30))
        return actions

    def checked_columns(self, num_agents: int, observation_size: int) -> Array:
        """Check the features' columns, and return them as an array (agents, values).

        The columns of each resource feature come in turn, and then those of the own features.
        """
        blocks = [np.zeros((num_agents, 0), np.int64)]
        for name, shape in (
            ("resource_features", np.shape(self.actions)[:1]),
            ("own_features", ()),
        ):
            by_agent = (num_agents, *shape)
            for index, feature in enumerate(vars(self)[name]):
                label = f"the columns of the layout's {name}[{index}]"
                columns = checked_indices(label, feature.columns, observation_size)
                if columns.shape not in (shape, by_agent):
                    raise ValueError(
                        f"{label} must have shape {shape} or {by_agent}, not {columns.shape}"
                    )
                blocks.append(np.broadcast_to(columns, by_agent))
        return np.column_stack(blocks)


class ResourceLayout(NamedTuple):
    """The shape of an interface's spaces.

    An observation is `resource_features` values for each of `num_resources` resources in turn, and
    then `own_features` values. Action 0 waits or keeps, and action `1 + r * options + o` uses the
    r-th of those resources with option o.

    Attributes:
        num_resources: The number of resources that an agent is shown.
        resource_features: The number of values for each of those resources.
        own_features: The number of values that describe the agent itself.
        options: The number of ways to use a resource, such as power levels.
    """

    num_resources: int
    resource_features: int
    own_features: int
    options: int

    @property
    def observation_size(self) -> int:
        """The number of values that one agent observes."""
        return self.num_resources * self.resource_features + self.own_features

    @property
    def num_actions(self) -> int:
        """The number of actions that one agent chooses among."""
        return 1 + self.num_resources * self.options
