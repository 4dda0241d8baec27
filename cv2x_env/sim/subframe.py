"""The kernels that play one subframe in each world of a span."""

from . import draws
from .info import ACTIVE, INVALID_ACTION
from .jit import kernel
from .links import RATE, SINR, Air, propagate, take_actions
from .messages import admit_messages, carry_messages, close_messages, time_left_ms
from .observation import fill_masks, observe_own_state, observe_spectrum
from .reward import pay_rewards, rate_subframe
from .state import Array, Radio

# What `advance` does. One kernel does both, as a second call would slow a single world by a tenth.
PLAY, OBSERVE = 1, 2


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
    steps_left: int,  # in the episode, after the subframe
    start: int,
    stop: int,
) -> None:
    """PLAY the subframe that ends at `clock_ms`; OBSERVE, with the messages that arrive then."""
    constants, played_ms = packed[0], clock_ms - 1
    left_ms = time_left_ms(constants, played_ms)
    for world in range(start, stop):
        pairs, totals, table = radio.pairs[world], radio.totals[world], info[world]
        gain, heard_mw, out = radio.gain[world], radio.heard_mw[world], observations[world]
        if parts & PLAY:
            take_actions(constants, pairs, actions[world], air, table[INVALID_ACTION])
            key = draws.stream(radio.keys[world], draws.FADING, played_ms)
            propagate(constants, key, gain, air, heard_mw)
            reward = rate_subframe(constants, left_ms, air, pairs, totals, table)
            carry_messages(constants, played_ms, air, pairs, totals, table)
            if left_ms == 1:
                close_messages(pairs, totals)
            in_episode = left_ms - 1 <= steps_left
            pay_rewards(constants, reward, in_episode, pairs, totals, table, rewards[world])
        if parts & OBSERVE:
            admit_messages(constants, radio.keys[world], clock_ms, pairs)
            observe_spectrum(constants, heard_mw, radio.near[world], pairs, scratch, out)
            observe_own_state(constants, clock_ms, gain, pairs, scratch, out)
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
        key = draws.stream(radio.keys[world], draws.FADING, clock_ms)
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


@kernel
def start_worlds(packed: Array, radio: Radio, air: Air, start: int, stop: int) -> None:
    """Clear the pairs of new worlds, and fill the subframe before the first with the I-VUEs."""
    constants = packed[0]
    for world in range(start, stop):
        pairs = radio.pairs[world]
        for index in range(len(pairs)):
            pair = pairs[index]
            pair.power_mw = air.power_mw[index] = 0
            pair.rb = pair.mode = 0
        key = draws.stream(radio.keys[world], draws.FADING, -1)
        propagate(constants, key, radio.gain[world], air, radio.heard_mw[world])
