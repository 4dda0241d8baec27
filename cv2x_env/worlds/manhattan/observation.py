"""What each link observes before a subframe. docs/manhattan.md gives the order and the scales.

With `csi_delay_ms`, the observed fading is that old. The links' loads are equally old, because
their decrease would reveal newer fading. So is the knowledge of who sends on which RB.
"""

from ...core.arrays import Array, Record
from ...core.jit import helper, inline
from ...core.vector_math import DB_PER_OCTAVE, f32, log2
from ...urban.fading import Air, Channel, channel_at, fill_fading, observed_fading, received_mw
from .payloads import elapsed_ms
from .state import State

_MOST_LOSS = f32(6)  # An observed loss is clipped to this.


@inline
def _heard_mw(
    constants: Record, channel: Channel, receiver: int, sender: int, rb: int, sent_mw: float
) -> float:
    if constants.reuses_fading:  # The scratch holds the fading from all vehicles to this receiver.
        fading = channel.scratch[sender * constants.num_rbs + rb]
        return sent_mw * channel.gain[receiver, sender] * fading
    return received_mw(constants, channel, receiver, sender, rb, sent_mw)


@inline
def _is_sending(link: Record) -> bool:
    return link.load_bits > 0 and link.power_mw > 0


@inline
def _show_interference(
    constants: Record,
    channel: Channel,
    links: Array,
    uplinks: Array,
    reported: Array,
    index: int,
    out: Array,
) -> None:
    """Write the interference plus noise on each RB, leaving out link `index` itself."""
    receiver = links[index].receiver
    for rb in range(len(out)):
        out[rb] = constants.noise_mw
    for rb in range(len(uplinks)):
        out[rb] += _heard_mw(
            constants, channel, receiver, uplinks[rb].sender, rb, constants.ivue_mw
        )
    for other in range(len(reported)):
        link = reported[other]
        if other != index and _is_sending(link):
            sender = links[other].sender
            out[link.rb] += _heard_mw(constants, channel, receiver, sender, link.rb, link.power_mw)
    for rb in range(len(out)):
        out[rb] = (-DB_PER_OCTAVE * log2(out[rb]) - f32(60)) * f32(1 / 60)


@inline
def _scaled_loss(loss_db: float) -> float:
    return (loss_db - f32(80)) * f32(1 / 60)


@inline
def _show_all_channels(
    constants: Record, channel: Channel, loss_db: Array, sender: int, receiver: int, out: Array
) -> None:
    """Write the original's fading and slow losses, and keep the fading to `receiver` in scratch."""
    count = constants.num_senders
    rbs = constants.num_rbs
    for end, first, size, at in ((count, sender, rbs, 0), (receiver, 0, count * rbs, rbs)):
        fading = channel.scratch[:size]
        shown = out[at:]
        fill_fading(constants, channel, end, first, fading)
        for index in range(size):
            shown[index] = observed_fading(fading[index])
    slow = out[(count + 2) * rbs :]
    slow[0] = _scaled_loss(loss_db[constants.base_station, sender])
    for vehicle in range(count):
        slow[1 + vehicle] = _scaled_loss(loss_db[receiver, vehicle])


@helper
def _show_senders_channels(
    constants: Record,
    channel: Channel,
    loss_db: Array,
    links: Array,
    uplinks: Array,
    index: int,
    out: Array,
) -> None:
    """Write what `_show_all_channels` does, but from each link's sender and then each uplink's.

    A user's drops may pair the vehicles anew each time. This order gives each observed value the
    same meaning in every drop.
    """
    rbs = constants.num_rbs
    count = len(links) + len(uplinks)
    for row in range(-1, count):  # The link's own channel to the base station comes first.
        receiver = constants.base_station if row < 0 else links[index].receiver
        if row < len(links):
            sender = links[index if row < 0 else row].sender
        else:
            sender = uplinks[row - len(links)].sender
        shown = out[(row + 1) * rbs : (row + 2) * rbs]
        fill_fading(constants, channel, receiver, sender, shown)
        for rb in range(rbs):
            shown[rb] = observed_fading(shown[rb])
        out[(count + 2) * rbs + row + 1] = _scaled_loss(loss_db[receiver, sender])


@helper
def _show_full_loss(
    constants: Record, channel: Channel, loss_db: Array, sender: int, receiver: int, out: Array
) -> None:
    fill_fading(constants, channel, receiver, sender, out)
    slow_db = loss_db[receiver, sender]
    for rb in range(len(out)):
        out[rb] = min(_scaled_loss(slow_db - DB_PER_OCTAVE * log2(out[rb])), _MOST_LOSS)


@helper
def _show_neighbours(
    constants: Record, nearest: Array, links: Array, reported: Array, index: int, out: Array
) -> None:
    """Mark the RBs in use by the sender's other links, and by its nearest vehicles' links."""
    each = constants.num_neighbours
    for rb in range(len(out)):
        out[rb] = 0
    for rank in range(-1, each):
        vehicle = links[index].sender if rank < 0 else nearest[rank]
        first = 0 if constants.has_own_drops else vehicle * each
        for other in range(first, len(links) if constants.has_own_drops else first + each):
            if other != index and links[other].sender == vehicle and _is_sending(reported[other]):
                out[reported[other].rb] = 1


@inline
def observe(
    constants: Record, state: State, air: Air, env_index: int, clock_ms: int, observations: Array
) -> None:
    """Fill one copy's observations."""
    links = state.links[env_index]
    uplinks = state.uplinks[env_index]
    loss_db = state.loss_db[env_index]
    delay_ms = constants.csi_delay_ms
    deadline_ms = constants.deadline_ms
    rbs = constants.num_rbs
    channel = channel_at(constants, state, air, env_index, clock_ms - delay_ms, constants.csi_error)
    # Show the links as they were after the subframe that was played on the observed fading, or else
    # after the last subframe.
    reported = state.past_links[env_index, (clock_ms + 1) % delay_ms] if delay_ms > 1 else links
    for index in range(len(links)):
        sender = links[index].sender
        receiver = links[index].receiver
        out = observations[index]
        passed_ms = elapsed_ms(constants, state.arrivals[env_index, index], clock_ms)
        time_left = f32(max(deadline_ms - passed_ms, 0)) / f32(deadline_ms)
        load = f32(passed_ms < deadline_ms)
        if passed_ms >= delay_ms:
            load *= reported[index].load_bits / constants.payload_bits
        if constants.observes_all:
            if constants.has_own_drops:
                _show_senders_channels(constants, channel, loss_db, links, uplinks, index, out)
            else:
                _show_all_channels(constants, channel, loss_db, sender, receiver, out)
            heard_at = (constants.observed_senders + 1) * rbs
            out[-2] = time_left
            out[-1] = load
        else:
            for end, at in ((constants.base_station, 0 * rbs), (receiver, 2 * rbs)):
                _show_full_loss(constants, channel, loss_db, sender, end, out[at : at + rbs])
            used = out[3 * rbs : 4 * rbs]
            _show_neighbours(
                constants, state.nearest[env_index, sender], links, reported, index, used
            )
            heard_at = rbs
            out[-2] = load
            out[-1] = time_left
        heard = out[heard_at : heard_at + rbs]
        _show_interference(constants, channel, links, uplinks, reported, index, heard)
