"""Each link's receiver, and when its payloads come."""

import math

from ...core import draws
from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...urban.channel import offsets_m
from .state import State


@helper
def _list_nearest(constants: Record, vehicles: Array, sender: int, nearest: Array) -> None:
    """List the vehicles nearest to `sender`, the nearest first.

    The very nearest is skipped, as it should be the sender itself. Without `corrected`, a tie may
    make it another vehicle, as in the original code.
    """
    last = (-1.0, -1)
    for rank in range(-1, len(nearest)):
        best = (math.inf, -1)
        for other in range(len(vehicles)):
            dx_m, dy_m = offsets_m(vehicles, sender, other)
            is_first = constants.corrected and other == sender
            candidate = (-0.5 if is_first else dx_m * dx_m + dy_m * dy_m, other)
            if last < candidate and candidate < best:
                best = candidate
        last = best
        if rank >= 0:
            nearest[rank] = best[1]


@kernel
def choose_receivers(packed: Array, state: State, clock_ms: int, start: int, stop: int) -> None:
    """Draw each vehicle's receivers from its nearest vehicles, uniformly and without repeats.

    A user's drop already names its receivers, so for such a drop this only lists the nearest.
    """
    constants = packed[0]
    _, count, possible = state.nearest.shape
    for env_index in range(start, stop):
        key = draws.stream(state.keys[env_index], draws.RECEIVER, clock_ms)
        link = 0
        for sender in range(count):
            nearest = state.nearest[env_index, sender]
            _list_nearest(constants, state.vehicles[env_index], sender, nearest)
            for rank in range(0 if constants.has_own_drops else possible):
                wanted = (sender + 1) * constants.num_neighbours - link
                if draws.below(key, sender * possible + rank, possible - rank) < wanted:
                    state.arrivals[env_index, link].next_receiver = nearest[rank]
                    if clock_ms == 0 or constants.arrive_together:
                        state.links[env_index, link].receiver = nearest[rank]
                    link += 1


@inline
def elapsed_ms(constants: Record, arrival: Record, clock_ms: int) -> int:
    """Return the time since a link's last payload came. At `deadline_ms` the payload expires."""
    if constants.arrive_together:
        return clock_ms % constants.deadline_ms
    return clock_ms - arrival.last_ms


@inline
def _wait_ms(copy_key: int, clock_ms: int, link: int, mean_ms: float) -> int:
    key = draws.stream(copy_key, draws.ARRIVAL, clock_ms)
    return int(draws.exponential(key, link) * mean_ms + 0.5)


@helper
def admit_payloads(
    constants: Record, copy_key: int, clock_ms: int, links: Array, arrivals: Array
) -> None:
    """Discard the load that is left at a deadline, and hand out the payloads that come now."""
    deadline_ms = constants.deadline_ms
    if constants.arrive_together and clock_ms % deadline_ms:
        return
    for index in range(len(links)):
        link = links[index]
        arrival = arrivals[index]
        if not constants.arrive_together:
            if clock_ms == 0:
                arrival.last_ms = -deadline_ms
                arrival.next_ms = _wait_ms(copy_key, clock_ms - 1, index, deadline_ms / 2)
            if clock_ms == arrival.last_ms + deadline_ms:
                link.load_bits = 0
            if clock_ms != arrival.next_ms:
                continue
            wait_ms = _wait_ms(copy_key, clock_ms, index, constants.mean_wait_ms)
            arrival.last_ms = clock_ms
            arrival.next_ms = clock_ms + deadline_ms + wait_ms
            link.receiver = arrival.next_receiver
        link.load_bits = constants.payload_bits
        link.power_mw = link.rb = 0
