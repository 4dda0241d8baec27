"""The action index, and an observation's physical values."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...core.actions import checked_indices
from ...core.arrays import Array
from ...core.layout import checked_observation
from .scenario import BUSY_RATIO, IS_NEW, SUBCHANNEL, SUBFRAME, Sidelink

KEEP = -1
# An observed 0 stands for the least power, and 1 for the least power plus the span.
LEAST_POWER_DBM, SPAN_DB = np.float32(-130), np.float32(140)


class SidelinkAction(NamedTuple):
    """The parts of an action index: integers, or arrays of the index's shape."""

    resource: Array  # This is a resource's index, or KEEP.
    last: Array  # If this is 1, the packet reserves nothing.
    level: Array


class SidelinkObservation(NamedTuple):
    """An observation in physical values.

    The first three fields have one value for each resource, and describe the last period.
    """

    heard_dbm: Array  # This is all the power, with the noise, or -inf where it could not listen.
    reserved_dbm: Array  # This is the strongest decoded reservation, or -inf if there was none.
    listened: Array  # bool
    resource: Array  # This is the vehicle's own resource.
    channel_busy_ratio: Array
    is_new: Array  # If this is true, it has not sent yet, and its resource is a random one.


def encode_action(
    scenario: Sidelink, resource: ArrayLike, last: ArrayLike = 0, level: ArrayLike = 0
) -> Array:
    """Turn the parts of a raw action into its index. Arrays broadcast.

    Args:
        scenario: The settings.
        resource: From 0 to M - 1, or `KEEP` (-1).
        last: 1 if this packet reserves nothing, which announces a move.
        level: The index of the power.

    Returns:
        `((resource + 1) * 2 + last) * powers + level`.
    """
    levels = len(scenario.powers_dbm)
    choice = checked_indices("resource + 1", np.add(resource, 1), scenario.num_resources + 1)
    is_last = checked_indices("last", np.add(last, 0), 2)
    return (choice * 2 + is_last) * levels + checked_indices("level", level, levels)


def decode_action(scenario: Sidelink, action: ArrayLike) -> SidelinkAction:
    """Split a raw action into its parts.

    Args:
        scenario: The settings.
        action: An index, or an array of them.

    Returns:
        A named tuple of `resource`, `last` and `level`.
    """
    index = checked_indices("action", action, scenario.num_actions)
    choice_and_last, level = np.divmod(index, len(scenario.powers_dbm))
    return SidelinkAction(choice_and_last // 2 - 1, choice_and_last % 2, level)


def decode_observation(scenario: Sidelink, observation: ArrayLike) -> SidelinkObservation:
    """Turn a raw observation back into physical values.

    Args:
        scenario: The settings.
        observation: One, or an array (..., 3 M + 4) of them.

    Returns:
        A named tuple. `heard_dbm`, `reserved_dbm` and `listened` are (..., M); `resource`,
            `channel_busy_ratio` and `is_new` are (...).
    """
    values = checked_observation(observation, scenario.observation_size)
    heard, reserved, listened, own = np.split(values, scenario.num_resources * np.r_[1:4], axis=-1)
    heard, reserved = (
        np.where(x > 0, x * SPAN_DB + LEAST_POWER_DBM, -np.inf) for x in (heard, reserved)
    )
    subframe = np.rint(own[..., SUBFRAME] * scenario.period_ms)
    subchannel = np.rint(own[..., SUBCHANNEL] * scenario.num_subchannels)
    resource = (subframe * scenario.num_subchannels + subchannel).astype(np.int64)
    return SidelinkObservation(
        heard, reserved, listened > 0, resource, own[..., BUSY_RATIO], own[..., IS_NEW] > 0
    )
