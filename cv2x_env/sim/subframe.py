"""The kernels that play one subframe in each world of a span."""

from . import draws
from .info import INVALID_ACTION
from .jit import kernel
from .links import RATE, SINR, Air, propagate, take_actions
from .messages import carry_messages, close_messages, time_left_ms
from .reward import pay_rewards, rate_subframe
from .state import Array, Radio


@kernel
def play_subframe(
    packed: Array,
    radio: Radio,
    air: Air,
    actions: Array,  # (W, K), checked
    clock_ms: int,
    steps_left: int,  # in the episode, this one included
    info: Array,  # (W, fields, K), out
    rewards: Array,  # (W, K), out
    start: int,
    stop: int,
) -> None:
    """Send, score and account for one subframe."""
    constants = packed[0]
    left_ms = time_left_ms(constants, clock_ms)
    for world in range(start, stop):
        pairs, totals, table = radio.pairs[world], radio.totals[world], info[world]
        take_actions(constants, pairs, actions[world], air, table[INVALID_ACTION])
        key = draws.stream(radio.keys[world], draws.FADING, clock_ms)
        propagate(constants, key, radio.gain[world], air, radio.heard_mw[world])
        reward = rate_subframe(constants, left_ms, air, pairs, totals, table)
        carry_messages(constants, clock_ms, air, pairs, totals, table)
        if left_ms == 1:
            close_messages(pairs, totals)
        pay_rewards(constants, reward, left_ms <= steps_left, pairs, totals, table, rewards[world])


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
        take_actions(constants, radio.pairs[world], actions[world], air, heard_mw)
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
