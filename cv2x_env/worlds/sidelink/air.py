"""What reaches whom: each packet's power at the vehicles round its sender."""

from typing import NamedTuple

import numpy as np

from ...broadcast.counting import Recall, new_recall
from ...broadcast.links import find_losses
from ...core import draws
from ...core.arrays import Array
from ...core.jit import inline
from ...core.vector_math import f32, from_db
from .scenario import Sidelink
from .state import Tables

_KEPT_WINDOWS = 8  # times the vehicles; the powers of a more crowded resource are worked out twice


class Air(NamedTuple):
    """Scratch for one world's period. Arrays of length N are by place."""

    pose: Array  # (4, N)
    agent: Array  # (N,)
    subframe: Array  # (N,) in which it sends
    next_sender: Array  # (N,) on the same resource, or -1
    first_sender: Array  # (M,)
    total_mw: Array  # (N,) on the present resource, without noise
    busy: Array  # (N,) resources that it found busy
    kept: Array  # (2, room) the distance and power of each of this resource's packets
    work: Array  # (3, N)
    entries: Array  # (N,)
    outcome: Array  # (N,)
    recall: Recall
    clear: Array  # (N, N) what a user's traffic says of each link; otherwise empty


def new_air(scenario: Sidelink) -> Air:
    """Scratch for one thread."""
    count = scenario.num_agents
    whole = ("agent", "subframe", "next_sender", "busy", "outcome")
    return Air(
        pose=np.zeros((4, count), np.float32),
        first_sender=np.zeros(scenario.num_resources, np.int32),
        total_mw=np.zeros(count, np.float32),
        kept=np.zeros((2, (_KEPT_WINDOWS + 1) * count), np.float32),
        work=np.zeros((3, count), np.float32),
        entries=np.zeros(count, np.int64),
        recall=new_recall(count, has_copies=False),
        clear=np.ones((count * scenario.has_own_clear,) * 2, np.bool_),
        **{name: np.zeros(count, np.int32) for name in whole},
    )


@inline
def spread(
    tables: Tables,
    air: Air,
    keys: tuple[int, int],
    place: int,
    power_dbm: float,
    first: int,
    distance_m: Array,
    power_mw: Array,
) -> None:
    """Fill the two arrays for the places from `first` on. Shadowing is new for each of them."""
    rules, agents = tables.packed[0], air.agent[first:]
    find_losses(rules, tables.loss_db, air, place, first, distance_m)
    loss_db, reach_m = air.work[0], rules.reach_m
    radius_key, angle_key = (
        draws.stream(keys[0], 0, air.agent[place]),
        draws.stream(keys[1], 0, air.agent[place]),
    )
    sigma_db = rules.shadowing_db
    for index in range(len(distance_m)):
        shadow_db = sigma_db * draws.normal(radius_key, angle_key, agents[index])
        power_mw[index] = from_db(power_dbm - loss_db[index] - shadow_db) * f32(
            distance_m[index] <= reach_m
        )
