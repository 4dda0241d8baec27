"""The difference reward: a pair's satisfied messages, less what its transmission cost the others.

It is counted in messages, each weighted by what it adds to `fair_score`. It runs before PLAY, on
the fading that PLAY will draw. Only links on one RB disturb each other, so it draws no others.
"""

import numpy as np

from ...core.arrays import Array, Record
from ...core.jit import helper, inline, kernel
from ...core.vector_math import f32, log2
from ...radio.fading import fading_power
from ...radio.rates import rate_bps_hz
from .links import Air, begin_fading, fading_counter, take_actions
from .state import Radio

# A message that one pair alone spoils was often lost anyway, and a slowed one often arrives.
OUTAGE_CHARGE, SLOWING_CHARGE = 0.4, 0.2
PRIOR_MESSAGES, PRIOR_RATE = 2.0, 0.5  # what a pair's satisfied rate starts from


@inline
def _received_mw(
    constants: Record, key: int, gain: Array, air: Air, sender: int, receiver: int
) -> float:
    """Receiver K is the base station."""
    pairs = constants.num_pairs
    link = sender * pairs + receiver if receiver < pairs else len(air.rb) * pairs + sender
    counter = fading_counter(constants, air.rb[sender], sender) + receiver
    fading = f32(1)
    if constants.fast_fading:
        fading = fading_power(
            constants, air.paths, key, counter, np.int64(sender), np.int64(receiver)
        )
    return air.power_mw[sender] * gain[link] * fading


@helper
def _weigh_messages(service: Array, pairs: Array, weights: Array) -> float:
    """Fill in the slope of `fair_score` in each pair's satisfied rate; return the fair rate."""
    total, counted = f32(0), 0
    for index in range(len(pairs)):
        satisfied = f32(service[index].satisfied + PRIOR_MESSAGES * PRIOR_RATE)
        weights[index] = np.sqrt(satisfied / f32(service[index].messages + PRIOR_MESSAGES))
        total += weights[index] * f32(pairs[index].active)
        counted += pairs[index].active
    mean_root = total / f32(max(counted, 1))
    for index in range(len(pairs)):
        weights[index] = mean_root / weights[index]
    return mean_root * mean_root * f32(counted)


@helper
def _charge_for_pair(
    constants: Record,
    key: int,
    gain: Array,
    air: Air,
    senders: Array,
    victim: int,
    load_bits: float,
    weight: float,
    charges: Array,
) -> None:
    """Charge the others among an RB's `senders` for what each alone did to one of them."""
    pairs, received_mw, relayed = constants.num_pairs, air.fading, air.relayed[victim] != 0
    receiver, rest_mw, rival_relays = (
        pairs if relayed else victim,
        np.float64(constants.noise_mw),
        0,
    )
    signal_mw = _received_mw(constants, key, gain, air, victim, receiver)
    for place in range(len(senders)):
        if senders[place] != victim:
            received_mw[place] = _received_mw(constants, key, gain, air, senders[place], receiver)
            rest_mw += received_mw[place]
            rival_relays += relayed & (air.relayed[senders[place]] != 0)
    bits_per_unit_rate = constants.bits_per_unit_rate * (f32(0.5) if relayed else f32(1))
    sinr = signal_mw / f32(rest_mw) * f32(rival_relays == 0)
    bits = min(bits_per_unit_rate * rate_bps_hz(air.rate_table, sinr), load_bits)
    for place in range(len(senders)):
        other = senders[place]
        if other == victim or other >= pairs:
            continue
        is_clear = rival_relays == (relayed & (air.relayed[other] != 0))
        sinr_without = signal_mw / f32(rest_mw - received_mw[place]) * f32(is_clear)
        if sinr_without > constants.outage_threshold:
            bits_without = min(
                bits_per_unit_rate * rate_bps_hz(air.rate_table, sinr_without), load_bits
            )
            charges[other] += weight * (
                f32(OUTAGE_CHARGE) * f32(sinr <= constants.outage_threshold)
                + f32(SLOWING_CHARGE) * (bits_without - bits) / constants.message_bits
            )


@helper
def _charge_for_ivue(
    constants: Record, key: int, gain: Array, air: Air, senders: Array, price: float, charges: Array
) -> None:
    """The I-VUE is the last of an RB's `senders`. `price` is in messages per bit/s/Hz."""
    mast, received_mw, rest_mw = constants.num_pairs, air.fading, np.float64(constants.noise_mw)
    signal_mw = _received_mw(constants, key, gain, air, senders[len(senders) - 1], mast)
    for place in range(len(senders) - 1):
        received_mw[place] = _received_mw(constants, key, gain, air, senders[place], mast)
        rest_mw += received_mw[place]
    rate = log2(f32(1) + signal_mw / f32(rest_mw))
    for place in range(len(senders) - 1):
        rate_without = log2(f32(1) + signal_mw / f32(rest_mw - received_mw[place]))
        charges[senders[place]] += price * (rate_without - rate)


@kernel
def price_actions(
    packed: Array,
    radio: Radio,
    air: Air,
    actions: Array,  # (W, K), checked
    weights: Array,  # (W, K), out: what satisfying its message would earn each pair
    charges: Array,  # (W, K), out
    clock_ms: int,  # after the subframe
    start: int,
    stop: int,
) -> None:
    """Work out all of the reward but which messages the subframe satisfies."""
    constants = packed[0]
    count, senders = constants.num_pairs, air.on_air
    for world in range(start, stop):
        pairs, gain, charged = radio.pairs[world], radio.gain[world], charges[world]
        take_actions(constants, pairs, actions[world], air, charged)
        key = begin_fading(constants, air, radio.keys[world], clock_ms - 1)
        served = _weigh_messages(radio.service[world], pairs, weights[world])
        capacity = f32(0)  # without the pairs, and without fading
        for ivue in range(count, len(air.rb)):
            snr = constants.ivue_power_mw * gain[len(air.rb) * count + ivue] / constants.noise_mw
            capacity += log2(f32(1) + snr)
        messages_per_ms = served * constants.message_probability / constants.mean_gap_ms
        for index in range(count):
            charged[index] = 0
        for rb in range(constants.num_rbs):
            found = 0
            for sender in range(len(air.rb)):
                senders[found] = sender
                found += (air.rb[sender] == rb) & (air.power_mw[sender] > 0)
            if found < 2:
                continue
            for victim in senders[:found]:
                if victim >= count:
                    price = messages_per_ms / max(capacity, f32(1))
                    _charge_for_ivue(constants, key, gain, air, senders[:found], price, charged)
                elif not pairs[victim].had_outage:
                    message = (pairs[victim].load_bits, weights[world, victim])
                    _charge_for_pair(
                        constants, key, gain, air, senders[:found], victim, *message, charged
                    )
