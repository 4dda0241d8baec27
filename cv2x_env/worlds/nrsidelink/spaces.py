"""The action index, and the observation with its physical values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.actions import checked_indices
from ...core.arrays import Array
from ...core.layout import checked_observation
from .grid import LAST_MCS
from .messages import STEP_MS
from .scenario import GRANTS, LEAST_QUEUE_PACKETS, MOST_COPIES, NRSidelink
from .state import CR_STEPS, LEVELS, State


class NRAction(NamedTuple):
    """The values that an action stands for, each an array of the index's shape."""

    power_dbm: Array
    mcs: Array
    transmissions: Array
    send_every: Array
    grant: Array  # This is "keep", "reselect" or "dynamic".


class NRIntervalAction(NamedTuple):
    """The values that an action stands for, where agents also pick their intervals."""

    power_dbm: Array
    mcs: Array
    transmissions: Array
    send_every: Array
    grant: Array
    interval_ms: Array


class NRObservation(NamedTuple):
    """What a radio knows. Two fields have a last axis of 4 levels of RSRP, the weakest first."""

    channel_busy_ratio: Array  # This is the CBR of the last step.
    occupancy_ratio: Array  # The CR is the share of the last second's resources that it used.
    demand_ratio: Array  # This would be its CR had it sent each message once at the scenario's MCS.
    # This counts the vehicles whose SCI it decoded in that second. The edges between the levels are
    # -110, -100 and -90 dBm.
    neighbours: Array
    staleness_ms: Array  # This is the mean time since it last heard them, in whole steps.
    free_share: Array  # This share of its last selection's candidates passed the first threshold.
    raised_db: Array  # That threshold had to rise by this much.
    power_dbm: Array  # These five fields are its last action. The grant is an index into GRANTS.
    mcs: Array
    transmissions: Array
    send_every: Array  # If agents pick their intervals, this is the interval in steps.
    grant: Array
    grant_subchannels: Array  # This is 0 without a grant.
    grant_counter: Array
    queued: Array  # This counts packets, with the one in hand. More than 9 show as 9.
    arrived: Array  # This and the next two fields count the last step's messages.
    arrived_bytes: Array
    dropped: Array
    is_new: Array  # This says whether its vehicle has just come.
    active: Array


class _Scale(NamedTuple):
    """The scale of one observed value.

    The observation is (value - low) / (high - low), clipped to between 0 and 1. With `is_root` it
    is the square root of that.
    """

    high: float
    low: float = 0.0
    is_root: bool = False
    size: int = 1


_SCALES = NRObservation._make(
    [
        *(_Scale(1), _Scale(0.1, is_root=True), _Scale(0.1, is_root=True)),
        *(_Scale(256, is_root=True, size=LEVELS), _Scale(1000, is_root=True, size=LEVELS)),
        *(_Scale(1), _Scale(60), _Scale(40, -30), _Scale(LAST_MCS), _Scale(MOST_COPIES)),
        *(_Scale(10, is_root=True), _Scale(len(GRANTS) - 1), _Scale(21, is_root=True)),
        *(_Scale(75, is_root=True), _Scale(LEAST_QUEUE_PACKETS + 1), _Scale(100, is_root=True)),
        *(_Scale(20_000, is_root=True), _Scale(100, is_root=True), _Scale(1), _Scale(1)),
    ]  # type: ignore[list-item]
)
_HIGH, _LOW, _IS_ROOT, _ = np.repeat(_SCALES, [scale[-1] for scale in _SCALES], axis=0).T


def encode_action(scenario: NRSidelink, **values: ArrayLike) -> Array:
    """Return the index of the action with these values.

    Args:
        scenario: Its `choices` are the values on offer.
        **values: Any of `power_dbm`, `mcs`, `transmissions`, `send_every`, `grant` and, with
            `interval_choices_ms`, `interval_ms`. The others are the scenario's own. Arrays
            broadcast.

    Returns:
        An integer array of their shape.

    Raises:
        ValueError: If a name is unknown, or a value is not on offer.
    """
    choices = scenario.action_choices()
    for name in values.keys() - choices.keys():
        raise ValueError(f"an action has no field {name}; it has {', '.join(choices)}")
    index = np.zeros((), np.int64)
    for name, offered in choices.items():
        matches = np.asarray(values.get(name, offered[0]))[..., None] == np.array(offered)
        if not np.any(matches, axis=-1).all():
            raise ValueError(f"{name} must be one of {', '.join(map(str, offered))}")
        index = index * len(offered) + matches.argmax(axis=-1)
    return index


def decode_action(scenario: NRSidelink, action: ArrayLike) -> NRAction | NRIntervalAction:
    """Turn an action into the values that it stands for.

    Args:
        scenario: The settings.
        action: An index, or an array of them.

    Returns:
        A named tuple of `power_dbm`, `mcs`, `transmissions`, `send_every` and `grant`, and
            with `interval_choices_ms` of `interval_ms` too.
    """
    choices = scenario.action_choices().values()
    index = checked_indices("action", action, scenario.num_actions)
    places = np.unravel_index(index, tuple(map(len, choices)))
    kind = NRIntervalAction if scenario.intervals_ms else NRAction
    return kind._make(np.array(x)[at] for x, at in zip(choices, places, strict=True))


def decode_observation(scenario: NRSidelink, observation: ArrayLike) -> NRObservation:
    """Turn an observation back into physical values.

    Args:
        scenario: The settings.
        observation: One, or an array (..., 26) of them.

    Returns:
        A named tuple with the fields that the NR sidelink's page lists, each in its unit.
    """
    values = checked_observation(observation, scenario.observation_size).astype(float)
    values = np.where(_IS_ROOT, values**2, values) * (_HIGH - _LOW) + _LOW
    parts = np.split(values, np.cumsum([scale[-1] for scale in _SCALES])[:-1], axis=-1)
    return NRObservation._make(x if x.shape[-1] > 1 else x[..., 0] for x in parts)


def observe(scenario: NRSidelink, actions: Array, state: State, rows: slice, now: int) -> Array:
    """Return the observations (copies, N, size) before the slot `now`.

    `actions` is the table of ACTION records.
    """
    own, tally, grant = state.agents[rows], state.tallies[rows], state.grants[rows]
    active, action, has_grant = (
        state.holders[rows] >= 0,
        actions[own["action"]],
        grant["copies"] > 0,
    )
    step_slots = STEP_MS * scenario.slots_per_ms
    watched = (
        np.clip(now - own["came_at"], step_slots, CR_STEPS * step_slots) * scenario.num_subchannels
    )
    values = NRObservation(
        own["busy_ratio"],
        own["used"].sum(axis=(2, 3)) / watched,
        own["demand"].sum(axis=2) / watched,
        own["heard"],
        own["stale_steps"] * STEP_MS,
        own["free_share"],
        own["raised_db"],
        10 * np.log10(action["power_mw"]),
        np.take(scenario.choices.mcs, action["mcs"]),
        action["copies"],
        action["interval_ms"] / STEP_MS if scenario.intervals_ms else action["every"],
        action["grant"],
        grant["width"] * has_grant,
        grant["counter"] * has_grant,
        own["queued"] + (state.plans[rows]["copies"] > 0),
        tally["arrived"],
        tally["arrived_bytes"],
        tally["dropped"],
        own["came_at"] == now,
        active,
    )
    scaled = ((np.dstack(values) - _LOW) / (_HIGH - _LOW)).clip(0, 1)
    return np.sqrt(scaled, out=scaled, where=_IS_ROOT > 0) * active[..., None]
