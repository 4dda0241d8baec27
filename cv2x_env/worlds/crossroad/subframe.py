"""The kernels that play one subframe in each world of a span."""

from ...core.arrays import Array
from ...core.jit import kernel
from .info import ACTIVE, INVALID_ACTION, SATISFIED
from .links import RATE, SINR, Air, begin_fading, propagate, take_actions
from .messages import admit_messages, carry_messages, close_messages, follow_ages
from .observation import fill_masks, observe_own_state, observe_spectrum
from .reward import rate_subframe
from .state import Radio

# What `advance` does. One kernel does all, as a second call would slow a single world by a tenth.
PLAY, OBSERVE, START = 1, 2, 4


@kernel
def advance(
    packed: Array,
    radio: Radio,
    air: Air,
    scratch: Array,
    mask_rows: Array,
    actions: Array,  # (W, K), checked
    observations: Array,  # these four are a Frame, out
    masks: Array,
    info: Array,
    rewards: Array,
    parts: int,
    clock_ms: int,  # after the subframe
    start: int,
    stop: int,
) -> None:
    """PLAY the subframe that ends at `clock_ms`; OBSERVE, with the messages that arrive then.

    To START a world, the subframe before its first is filled with the I-VUEs alone.
    """
    constants = packed[0]
    for world in range(start, stop):
        pairs, totals, table = radio.pairs[world], radio.totals[world], info[world]
        gain, heard_mw, out = radio.gain[world], radio.heard_mw[world], observations[world]
        if parts & START:
            for index in range(len(pairs)):
                pair = pairs[index]
                pair.power_mw = air.power_mw[index] = pair.load_bits = 0
                pair.rb = pair.mode = radio.age_ms[world, index] = 0
                pair.has_message = pair.had_outage = False
        if parts & PLAY:
            take_actions(constants, pairs, actions[world], air, table[INVALID_ACTION])
        if parts & (START | PLAY):
            key = begin_fading(constants, air, radio.keys[world], clock_ms - 1)
            propagate(constants, key, gain, air, heard_mw)
        if parts & PLAY:
            rate_subframe(constants, air, pairs, totals, table, rewards[world])
            carry_messages(constants, air, pairs, totals, table)
            follow_ages(pairs, table[SATISFIED], radio.age_ms[world], radio.ages[world])
            close_messages(constants, pairs, radio.service[world], totals)
        if parts & OBSERVE:
            admit_messages(constants, radio.keys[world], clock_ms, radio.gaps_ms[world], pairs)
            observe_spectrum(constants, heard_mw, radio.near[world], pairs, scratch, out)
            observe_own_state(constants, gain, pairs, scratch, out)
            fill_masks(mask_rows, pairs, masks[world], table[ACTIVE])


@kernel
def play_without_each_pair(
    packed: Array,
    radio: Radio,
    air: Air,
    actions: Array,  # (W, K), checked
    clock_ms: int,
    heard_mw: Array,  # scratch, like one world's
    sinr: Array,  # (W, K + 1, T), out
    rate: Array,  # (W, K + 1, T), out
    start: int,
    stop: int,
) -> None:
    """Try the coming subframe with each pair silenced in turn; the last row silences nobody."""
    constants = packed[0]
    pairs = constants.num_pairs
    for world in range(start, stop):
        unread = heard_mw  # nobody asks here which actions were refused
        take_actions(constants, radio.pairs[world], actions[world], air, unread)
        key = begin_fading(constants, air, radio.keys[world], clock_ms)
        for absent in range(pairs, -1, -1):
            row_sinr, row_rate = sinr[world, pairs], rate[world, pairs]
            power_mw = air.power_mw[absent]
            if absent == pairs or power_mw > 0:
                if absent < pairs:
                    air.power_mw[absent] = 0
                propagate(constants, key, radio.gain[world], air, heard_mw)
                air.power_mw[absent] = power_mw
                row_sinr, row_rate = air.results[SINR], air.results[RATE]
            for sender in range(len(row_sinr)):
                sinr[world, absent, sender] = row_sinr[sender]
                rate[world, absent, sender] = row_rate[sender]
