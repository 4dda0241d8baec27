"""The resource grid: how many bytes fit where, what SINR they need, and what leaks aside.

Sections are those of TS 38.214 unless said otherwise.
"""

import math
from dataclasses import dataclass

import numpy as np

from ...core.arrays import Array
from ...core.settings import Settings, one_of, setting

SUBCARRIERS = 12  # An RB has this many subcarriers.
_CHANNEL_RBS = {
    15: {10: 52, 20: 106, 30: 160, 40: 216},
    30: {10: 24, 20: 51, 30: 78, 40: 106},
    60: {10: 11, 20: 24, 30: 38, 40: 51},
}
# Table 5.1.3.1-1 gives each MCS's bits in a symbol, and its code rate in 1024ths.
_MCS = (
    *((2, rate) for rate in (120, 157, 193, 251, 308, 379, 449, 526, 602, 679)),
    *((4, rate) for rate in (340, 378, 434, 490, 553, 616, 658)),
    *((6, rate) for rate in (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948)),
)
LAST_MCS = len(_MCS) - 1
# These transport block sizes are those of table 5.1.3.2-1.
_SMALL_BLOCKS_BITS = (
    *(*range(24, 193, 8), *range(208, 385, 16), *range(408, 577, 24), *range(608, 769, 32)),
    *(808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1353, 32), *range(1416, 1929, 64)),
    *(
        *range(2024, 2281, 64),
        *range(2408, 2857, 64),
        2976,
        3104,
        3240,
        3368,
        3496,
        3624,
        3752,
        3824,
    ),
)
_SECOND_SCI_BITS, _CRC_BITS, _SCI_BETA = 35, 24, 1.125
_EVM = (0.175, 0.125, 0.08)  # These are the limits for QPSK, 16QAM and 64QAM (TS 38.101-1).
MODULATIONS = len(_EVM)
# This is the lower bound of the general emission. WiLabV2Xsim also uses it for the IQ image and the
# carrier.
_LEAK_DB = -25
# TS 38.101-1, table 6.4.2.3-1, gives the IQ image in dB and the carrier in dBc for three ranges of
# power: above the first edge, between the edges, and below. No RB gets less than `_LEAST_LEAK_DB`.
LEAK_EDGES_DBM, _IMAGE_AND_CARRIER_DB = (10, 0), ((-28, -28), (-25, -25), (-25, -20))
_LEAST_LEAK_DB = -30
# These give the SNR at a block error rate of 10%, by MCS, and the error rate beside that point.
# They are from the link-level results of Lusvarghi and others, IEEE Internet of Things Journal
# 11(17), 2024.
_BLER_MCS = (0, 4, 8, 11, 13, 16, 18, 21, 26, 28)
# The last SNR is extrapolated.
_BLER_SNR_DB = (-6.5, -2.7, 0.6, 3.3, 5.2, 7.5, 8.8, 11.2, 15.7, 17.5)
BLER_OFFSETS_DB = (-3.2, -2.2, -1.2, -0.2, 0.8, 1.8, 3.8)  # Both ends are extrapolated.
BLER = (1, 0.94, 0.62, 0.17, 0.015, 0.0003, 1e-7)


def block_bits(elements: int, mcs: int) -> int:
    """The transport block that this many data elements carry (5.1.3.2); 0 if there are none."""
    order, rate = _MCS[mcs][0], _MCS[mcs][1] / 1024
    bits = elements * order * rate
    if bits < _SMALL_BLOCKS_BITS[0]:
        return 0
    if bits <= _SMALL_BLOCKS_BITS[-1]:
        step = 2 ** max(3, math.floor(math.log2(bits)) - 6)
        return next(size for size in _SMALL_BLOCKS_BITS if size >= bits // step * step)
    step = 2 ** (math.floor(math.log2(bits - _CRC_BITS)) - 5)
    with_crc = max(math.floor((bits - _CRC_BITS) / step + 0.5) * step, 3840) + _CRC_BITS
    if rate <= 0.25:
        code_blocks = math.ceil(with_crc / 3816)
    else:
        code_blocks = math.ceil(with_crc / 8424) if with_crc - _CRC_BITS > 8424 else 1
    return 8 * code_blocks * math.ceil(with_crc / (8 * code_blocks)) - _CRC_BITS


def modulation(mcs: int) -> int:
    """Return the modulation of an MCS: 0 for QPSK, 1 for 16QAM and 2 for 64QAM."""
    return _MCS[mcs][0] // 2 - 1


def link_level_sinr_db(mcs: int) -> float:
    """Return the SINR at which this MCS has a block error rate of 10%."""
    return float(np.interp(mcs, _BLER_MCS, _BLER_SNR_DB))


@dataclass(frozen=True, kw_only=True)
class GridSettings(Settings):
    """The channel, its slots and its subchannels."""

    subcarrier_khz: int = one_of(30, (15, 30, 60))
    """The subcarrier spacing: 15, 30 or 60. A slot then lasts 1, 0.5 or 0.25 ms."""
    bandwidth_mhz: int = one_of(20, (10, 20, 30, 40))
    """The bandwidth of the channel: 10, 20, 30 or 40."""
    subchannel_rbs: int = one_of(10, (10, 12, 15, 20, 25, 50, 75, 100))
    """The number of RBs in a subchannel. RBs that are left over stay idle."""
    dmrs_symbols: int = setting(3, 2, 4)
    """The number of reference symbols in a slot. Each takes 6 resource elements of an RB."""
    control_symbols: int = setting(3, 2, 3)
    """The number of symbols that the control message (SCI) takes."""
    control_rbs: int = setting(10, 10, 25)
    """The number of RBs that the control message takes, within a packet's first subchannel."""
    mcs: int = setting(11, 0, LAST_MCS)
    """The modulation and coding scheme (MCS), from table 5.1.3.1-1 of TS 38.214. A higher one needs
    fewer subchannels and a higher SINR.
    """

    def check_grid(self) -> None:
        """Raise unless there is a subchannel that holds a control message."""
        if not self.num_subchannels:
            raise ValueError(
                f"subchannel_rbs={self.subchannel_rbs} is more than the {self.channel_rbs} RBs of "
                f"bandwidth_mhz={self.bandwidth_mhz} at subcarrier_khz={self.subcarrier_khz}"
            )
        if self.control_rbs > self.subchannel_rbs:
            raise ValueError(f"control_rbs must not exceed subchannel_rbs={self.subchannel_rbs}")

    @property
    def numerology(self) -> int:
        """The NR numerology, which is 0, 1 or 2 at a subcarrier spacing of 15, 30 or 60 kHz."""
        return (self.subcarrier_khz // 15).bit_length() - 1

    @property
    def slots_per_ms(self) -> int:
        """The number of slots in a millisecond, which is 1, 2 or 4."""
        return self.subcarrier_khz // 15

    @property
    def channel_rbs(self) -> int:
        """The number of RBs in the whole channel."""
        return _CHANNEL_RBS[self.subcarrier_khz][self.bandwidth_mhz]

    @property
    def num_subchannels(self) -> int:
        """The number of subchannels, S."""
        return self.channel_rbs // self.subchannel_rbs

    def data_elements(self, rbs: int, mcs: int) -> int:
        """Return how many resource elements of a slot are left for data on `rbs` RBs.

        The reference symbols and both stages of the control message take the others (8.1.3.2).
        """
        second_stage = math.ceil((_SECOND_SCI_BITS + _CRC_BITS) * _SCI_BETA * 512 / _MCS[mcs][1])
        control = SUBCARRIERS * self.control_symbols * self.control_rbs
        return (144 - 6 * self.dmrs_symbols) * rbs - control - second_stage

    def packet_bytes(self, subchannels: int, mcs: int | None = None) -> int:
        """The largest packet that this many subchannels hold, by default at the scenario's MCS."""
        return self.bytes_in_rbs(
            subchannels * self.subchannel_rbs, self.mcs if mcs is None else mcs
        )

    def bytes_in_rbs(self, rbs: int, mcs: int) -> int:
        """The largest packet that this many RBs hold."""
        return block_bits(self.data_elements(rbs, mcs), mcs) // 8 * (rbs >= self.control_rbs)

    def threshold_db(self, rbs: int, mcs: int) -> float:
        """The SINR that a full block on these RBs needs: Shannon's bound at 40% efficiency."""
        bits_per_element = 8 * self.bytes_in_rbs(rbs, mcs) / max(self.data_elements(rbs, mcs), 1)
        return 10 * math.log10(max(2 ** (168 / 180 * bits_per_element / 0.4) - 1, 1e-9))

    def leaked_shares(self, is_standard: bool) -> Array:
        """Return a sender's power in each subchannel, as a share of that in one of its own.

        The array's axes are the modulation, the sender's first subchannel, its number of
        subchannels, and the subchannel that the power leaks into. With `is_standard` the leak
        depends on the power, as in TS 38.101-1. The modulations then repeat for each band of power
        between `LEAK_EDGES_DBM`.
        """
        count, size, channel_rbs = self.num_subchannels, self.subchannel_rbs, self.channel_rbs
        levels_db = np.array(_IMAGE_AND_CARRIER_DB if is_standard else [(_LEAK_DB, _LEAK_DB)])
        image, carrier = 10 ** (levels_db.T[..., None, None] / 10)
        shares = np.zeros((len(levels_db) * MODULATIONS, count, count + 1, count))
        rb = np.arange(count * size)
        is_central = abs(rb - (channel_rbs - 1) / 2) < 1
        for first in range(count):
            for width in range(1, count - first + 1):
                low, high = first * size, (first + width) * size
                outside = np.maximum(low - rb, rb - high + 1)
                is_image = (low <= channel_rbs - 1 - rb) & (channel_rbs - 1 - rb < high)
                near_db = 20 * np.log10(_EVM)[:, None] - 3 - 5 * (outside - 1) / (high - low)
                least_db = _LEAK_DB - 10 * math.log10(channel_rbs / (high - low))
                leak = 10 ** (np.maximum(near_db, least_db) / 10) + image * is_image
                if is_standard:  # A level in dBc is relative to the whole power, not to one RB's.
                    leak += carrier * (high - low) * is_central
                    leak = np.maximum(leak, 10 ** (_LEAST_LEAK_DB / 10))
                else:
                    leak += carrier * is_central
                per_rb = np.where(outside > 0, leak, 1)
                shares[:, first, width] = per_rb.reshape(len(shares), count, size).mean(axis=2)
        return shares
