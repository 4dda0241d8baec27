"""What each link observes before a subframe. docs/manhattan.md gives the order and the scales.

With `csi_delay_ms` the fading is that old. So are the links' loads, whose fall would betray it, and
with them the knowledge of who sends on which RB.
"""

from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from ...radio.fading import error_key
from ...urban.fading import Keys, begin_fading, fill_known_fading, known_fading
from .payloads import elapsed_ms
from .state import Air, State

_MOST_LOSS = f32(6)  # the bound of the observations


@inline
def _known_fading(
    constants: Record, air: Air, keys: Keys, receiver: int, sender: int, rb: int
) -> float:
    if constants.observes_all:  # it has just been drawn
        return air.fading[sender * constants.num_rbs + rb]
    return known_fading(constants, air.paths, keys, receiver, sender, rb)


@inline
def _is_sending(link: Record) -> bool:
    return link.load_bits > 0 and link.power_mw > 0


@inline
def _show_interference(
    constants: Record,
    air: Air,
    keys: Keys,
    gain: Array,  # (N,) to the receiver
    reported: Array,
    index: int,
    receiver: int,
    out: Array,
) -> None:
    """By RB, with the noise, and without link `index` itself."""
    for rb in range(len(out)):
        out[rb] = constants.noise_mw
    for rb in range(constants.num_ivues):
        fading = _known_fading(constants, air, keys, receiver, rb, rb)
        out[rb] += constants.ivue_mw * gain[rb] * fading
    for other in range(len(reported)):
        link = reported[other]
        if other != index and _is_sending(link):
            sender = other // constants.num_neighbours
            fading = _known_fading(constants, air, keys, receiver, sender, link.rb)
            out[link.rb] += link.power_mw * gain[sender] * fading
    for rb in range(len(out)):
        out[rb] = (-DB_PER_OCTAVE * log2(out[rb]) - f32(60)) * f32(1 / 60)


@inline
def _scaled_loss(loss_db: float) -> float:
    return (loss_db - f32(80)) * f32(1 / 60)


@inline
def _show_all_channels(
    constants: Record, air: Air, keys: Keys, loss_db: Array, sender: int, receiver: int, out: Array
) -> None:
    """The original's fading and slow losses. It leaves the fading to `receiver` in `air.fading`."""
    count, rbs, mast = constants.num_vehicles, constants.num_rbs, constants.base_station
    for end, first, size, at in ((mast, sender, rbs, 0), (receiver, 0, count * rbs, rbs)):
        fading, shown = air.fading[:size], out[at:]
        fill_known_fading(constants, air.paths, keys, end, first, fading)
        for index in range(size):
            shown[index] = (f32(10) - DB_PER_OCTAVE * log2(fading[index])) * f32(1 / 35)
    slow = out[(count + 2) * rbs :]
    slow[0] = _scaled_loss(loss_db[mast, sender])
    for vehicle in range(count):
        slow[1 + vehicle] = _scaled_loss(loss_db[receiver, vehicle])


@helper
def _show_full_loss(
    constants: Record, air: Air, keys: Keys, loss_db: Array, sender: int, receiver: int, out: Array
) -> None:
    fill_known_fading(constants, air.paths, keys, receiver, sender, out)
    slow_db = loss_db[receiver, sender]
    for rb in range(len(out)):
        out[rb] = min(_scaled_loss(slow_db - DB_PER_OCTAVE * log2(out[rb])), _MOST_LOSS)


@helper
def _show_neighbours(
    constants: Record, nearest: Array, reported: Array, index: int, out: Array
) -> None:
    """Mark the RBs of its own vehicle's other links, and of its nearest vehicles' links."""
    each = constants.num_neighbours
    for rb in range(len(out)):
        out[rb] = 0
    for rank in range(-1, each):
        vehicle = index // each if rank < 0 else nearest[rank]
        for other in range(vehicle * each, (vehicle + 1) * each):
            if other != index and _is_sending(reported[other]):
                out[reported[other].rb] = 1


@inline
def observe(
    constants: Record, state: State, air: Air, world: int, clock_ms: int, observations: Array
) -> None:
    """Fill one world's observations."""
    links, gain, loss_db = state.links[world], state.gain[world], state.loss_db[world]
    delay_ms, deadline_ms, rbs = constants.csi_delay_ms, constants.deadline_ms, constants.num_rbs
    world_key, known_ms = state.keys[world], clock_ms - delay_ms
    key = begin_fading(constants, air.paths, world_key, state.vehicles[world], known_ms)
    keys = (key, error_key(world_key, known_ms))
    # The links after the subframe that was played on that fading, or after the last one.
    reported = state.past_links[world, (clock_ms + 1) % delay_ms] if delay_ms > 1 else links
    for index in range(len(links)):
        sender, receiver = index // constants.num_neighbours, links[index].receiver
        out, passed_ms = (
            observations[index],
            elapsed_ms(constants, state.arrivals[world, index], clock_ms),
        )
        time_left = f32(max(deadline_ms - passed_ms, 0)) / f32(deadline_ms)
        load = (
            reported[index].load_bits / constants.payload_bits if passed_ms >= delay_ms else f32(1)
        )
        load *= f32(passed_ms < deadline_ms)
        if constants.observes_all:
            _show_all_channels(constants, air, keys, loss_db, sender, receiver, out)
            heard_at, time_at = (constants.num_vehicles + 1) * rbs, len(out) - 2
            out[time_at], out[time_at + 1] = time_left, load
        else:
            for end, at in ((constants.base_station, 0 * rbs), (receiver, 2 * rbs)):
                _show_full_loss(constants, air, keys, loss_db, sender, end, out[at : at + rbs])
            used = out[3 * rbs : 4 * rbs]
            _show_neighbours(constants, state.nearest[world, sender], reported, index, used)
            heard_at, out[4 * rbs], out[4 * rbs + 1] = rbs, load, time_left
        heard = out[heard_at : heard_at + rbs]
        _show_interference(constants, air, keys, gain[receiver], reported, index, receiver, heard)
