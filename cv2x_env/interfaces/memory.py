"""The arrays behind an interface: the layout as tables, and what each agent remembers.

The shapes below count C copies, A agents, R resources with F features each, O own features, and a
period of P steps. A *phase* is a step's place in the period. Observed values are kept standardised,
feature by feature.
"""

from typing import NamedTuple

import numpy as np

from ..core.actions import HybridSpace
from ..core.arrays import Array, Layout, pack
from ..core.layout import ResourceLayout, SpaceLayout
from ..core.scenario import WorldSettings

NONE = -1
LIMIT = 5  # Every value that an interface shows is clipped to plus or minus this.
MOST_STEPS_AHEAD = 3

AGENT = np.dtype(
    [
        # These are the resource and the option of the last step, or NONE.
        *((name, "i4") for name in ("resource", "option")),
        # These count the steps in memory, and the steps in a row on the same resource or on none.
        *((name, "i4") for name in ("steps", "run_steps")),
        # The progress is that of the agent's last transmission.
        *((name, "f4") for name in ("load", "progress")),
        *((name, "f4") for name in ("time_left", "messages", "satisfied_rate")),
        ("tie_key", "u4"),
        # These describe the agent's present message and its previous one.
        *((name, "?") for name in ("is_spoiled", "was_satisfied")),
    ],
    align=True,
)
PHASE = np.dtype([("resource", "i4"), *((n, "f4") for n in ("progress", "sent", "least_crowding"))])


class Tables(NamedTuple):
    """A checked layout, as the kernels read it."""

    packed: Array
    columns: Array  # (A, F R + O) These index the raw observation.
    centre: Array  # (F R + O,)
    per_spread: Array  # (F R + O,)
    crowding: Array  # (F,)
    shared: Array  # (R,) 0 or 1
    actions: Array  # (R, options)
    held: Array  # (O,)
    outage_progress: Array  # (options,)
    # This is each choice's action under a HybridSpace. Otherwise it is empty.
    middles: Array  # (choices, numbers)


class Memory(NamedTuple):
    """What the agents remember.

    In `heard` and `usual` the phase is the first axis, so that a step reads and writes memory in
    order.
    """

    agents: Array  # (C, A) AGENT
    phases: Array  # (C, A, P) PHASE
    heard: Array  # (P, C, A, F R) These are the resource features when that phase last came.
    usual: Array  # (P, C, A, F R + R) These are running means of those, and of each resource's use.
    own: Array  # (C, A, 2 O) This holds the agent's own values, and then their running means.
    listed: Array  # (C, A, resources shown)


class Scratch(NamedTuple):
    """The working arrays of one thread."""

    values: Array  # (F R + O,)
    crowding: Array  # (R,)
    ranks: Array  # (R,)
    allowed: Array  # (choices,) Only a HybridSpace uses this.


def shown_layout(layout: SpaceLayout, shortlists: bool) -> tuple[ResourceLayout, int]:
    """The shape of an interface's spaces, and how many of its places are for shared resources."""
    (resources, options), shared = np.shape(layout.actions), len(set(layout.shared_resources))
    shared_places = 0
    if shortlists:
        shared_places = min(layout.shortlist_shared, shared)
        resources = min(layout.shortlist_size + shared_places, resources)
    periodic, has_load = layout.period_steps > 1, layout.load_feature is not None
    heard = len(layout.resource_features)
    per_resource = 2 * heard + 3 + periodic * (heard + 1 + has_load)
    own = 2 * len(layout.own_features) + 4 + has_load + 2 * steps_ahead(layout)
    own += 3 * (layout.time_left_feature is not None)
    return ResourceLayout(resources, per_resource, own, options), shared_places


def steps_ahead(layout: SpaceLayout) -> int:
    """How many of the phases after the coming one an agent is told about."""
    return min(layout.period_steps - 1, MOST_STEPS_AHEAD)


def make_tables(
    scenario: WorldSettings, layout: SpaceLayout, observation_size: int, shortlists: bool
) -> Tables:
    """Check a layout against its scenario and the observations that it is for, and convert it."""
    space = scenario.action_space()
    middles = np.zeros((0, 0), np.float32)
    if isinstance(space, HybridSpace):
        middles = space.encode(np.arange(space.num_choices), 0)
    actions = layout.checked_actions(len(middles) or scenario.num_actions)
    columns = layout.checked_columns(scenario.num_agents, observation_size)
    features = [*layout.resource_features, *layout.own_features]
    counts = [len(actions)] * len(layout.resource_features) + [1] * len(layout.own_features)
    numbers = {
        "shortlists": shortlists,
        "shared_places": shown_layout(layout, shortlists)[1],
        "steps_ahead": steps_ahead(layout),
        "idle_action": layout.idle_action,
        "holds": layout.held_resource is not None,
        "load_feature": layout.load_feature,
        "time_left_feature": layout.time_left_feature,
        "newcomer_feature": layout.newcomer_feature,
    }
    outages = [-1] * actions.shape[1] if layout.outage_progress is None else layout.outage_progress
    reals = {name: float(vars(layout)[name]) for name in ("recency", "tie_margin", "silent_power")}
    return Tables(
        pack({name: NONE if x is None else int(x) for name, x in numbers.items()} | reals),
        np.ascontiguousarray(columns, np.uint32),
        np.repeat([one.centre for one in features], counts).astype(np.float32),
        np.repeat([1 / one.spread for one in features], counts).astype(np.float32),
        np.array([one.crowding for one in layout.resource_features], np.float32),
        np.isin(np.arange(len(actions)), layout.shared_resources).astype(np.float32),
        np.ascontiguousarray(actions, np.uint32),
        np.array(() if layout.held_resource is None else layout.held_resource, np.float32),
        np.array(outages, np.float32),
        middles,
    )


def memory_layout(layout: SpaceLayout, shown: ResourceLayout, agents: int) -> Layout:
    """Return the shape and type of each array of one copy's `Memory`."""
    period, resources = layout.period_steps, np.shape(layout.actions)[0]
    heard = len(layout.resource_features) * resources
    return {
        "agents": ((agents,), AGENT),
        "phases": ((agents, period), PHASE),
        "heard": ((period, agents, heard), np.float32),
        "usual": ((period, agents, heard + resources), np.float32),
        "own": ((agents, 2 * len(layout.own_features)), np.float32),
        "listed": ((agents, shown.num_resources), np.uint32),
    }


def new_memory(arrays: Layout, num_copies: int) -> Memory:
    """Make a batch's `Memory` of zeros, from the result of `memory_layout`."""

    def zeros(name: str) -> Array:
        shape, kind = arrays[name]
        axis = int(name in ("heard", "usual"))
        return np.zeros((*shape[:axis], num_copies, *shape[axis:]), kind)

    return Memory(*map(zeros, Memory._fields))


def new_scratch(tables: Tables) -> Scratch:
    """Make the working arrays of one thread."""
    return Scratch(
        np.zeros_like(tables.centre),
        np.zeros_like(tables.shared),
        np.zeros_like(tables.shared, np.int64),
        np.zeros(len(tables.middles), np.int8),
    )
