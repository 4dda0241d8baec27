"""The settings of the sidelink."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ...broadcast.settings import BroadcastSettings
from ...core.arrays import Array
from ...core.describing import with_settings_in_help
from ...core.layout import Feature, SpaceLayout
from ...core.scenario import MAX_CYCLES
from ...core.settings import Settings, setting
from ...radio.winner import sidelink_loss_db

# An agent's own values follow the observation's three blocks of one value for each resource.
SUBFRAME, SUBCHANNEL, BUSY_RATIO, IS_NEW = range(4)
_RATES_HZ = (10, 20, 50)  # These match TS 36.321's reservation intervals of up to 100 ms.
# A 190-byte packet's noise and BLER (3GPP R1-160284) depend on the number of subchannels.
_NOISE_DBM = {4: -101.99, 2: -101.20}
_BLER_SINR_DB = (-2, 0, 2, 4, 6, 8, 10, 12, 14, 16, 20, 20.05)
_BLER = {
    4: (1, 1, 0.9, 0.7, 0.4, 0.13, 0.045, 0.017, 0.007, 0.001, 0.001, 0.0001),
    2: (1, 0.9, 0.7, 0.3, 0.09, 0.02, 0.002, 0.001, 0.001, 0.001, 0.001, 0.0001),
}


@dataclass(frozen=True, kw_only=True)
class SidelinkRadio(Settings):
    """The resource grid, powers and reception."""

    rate_hz: int = setting(10, 10, 50)
    """The packets that each vehicle sends in a second: 10, 20 or 50. A step is the period from one
    packet to the next.
    """
    num_subchannels: int = setting(4, 1, 20)
    """The number of subchannels, S. With any other than 2 or 4 you must also give `noise_dbm`,
    `bler_sinr_db` and `bler`.
    """
    power_dbm: float = setting(20.0, -30, 40)
    """The transmit power of every packet."""
    power_levels_dbm: tuple[float, ...] | None = setting(None, -30, 40)
    """The powers that an agent chooses among, in rising order. They replace `power_dbm`."""
    noise_dbm: float | None = setting(None, -130, -60)
    """The noise power over one packet's RBs. By default it follows from `num_subchannels`."""
    bler_sinr_db: tuple[float, ...] | None = setting(None, -20, 40)
    """The SINRs at which `bler` gives the block error rate, in rising order."""
    bler: tuple[float, ...] | None = setting(None, 0, 1)
    """The block error rate at each SINR of `bler_sinr_db`. Between those it is interpolated
    linearly in dB. The default is the table of 3GPP R1-160284.
    """
    sensing_threshold_dbm: float = setting(-90.5, -130, 0)
    """A packet with less power than this is not noticed at all."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate_hz not in _RATES_HZ:
            raise ValueError(f"rate_hz must be 10, 20 or 50, not {self.rate_hz}")
        if self.num_subchannels not in _BLER and None in (self.noise_dbm, self.bler):
            raise ValueError(
                "num_subchannels other than 2 and 4 need noise_dbm, bler and bler_sinr_db"
            )
        if len(self.bler or ()) != len(self.bler_sinr_db or ()):
            raise ValueError("bler and bler_sinr_db must be equally long")
        rising = {"bler_sinr_db": self.bler_sinr_db, "power_levels_dbm": self.power_levels_dbm}
        for name, values in rising.items():
            if values is not None and (not values or list(values) != sorted(set(values))):
                raise ValueError(f"{name} must rise, not {list(values)}")
        if self.bler is not None and list(self.bler) != sorted(self.bler, reverse=True):
            raise ValueError(f"bler must not rise with the SINR, as {list(self.bler)} does")

    @property
    def period_ms(self) -> int:
        """The length of a step, which is also its number of subframes."""
        return 1000 // self.rate_hz

    @property
    def num_resources(self) -> int:
        """The number of resources, M. Resource r is subchannel r mod S of subframe r div S."""
        return self.period_ms * self.num_subchannels

    @property
    def powers_dbm(self) -> tuple[float, ...]:
        """The powers that an action chooses among."""
        return self.power_levels_dbm or (self.power_dbm,)

    @property
    def packet_noise_dbm(self) -> float:
        """The noise power over one packet's RBs."""
        return _NOISE_DBM[self.num_subchannels] if self.noise_dbm is None else self.noise_dbm

    def block_error_rate(self, sinr_db: ArrayLike) -> Array:
        """Return the block error rate at these SINRs.

        It is linear in dB between the table's points. It is 1 below the first point, and keeps the
        last point's value above the last.
        """
        rates = self.bler or _BLER[self.num_subchannels]
        return np.interp(np.asarray(sinr_db), self.bler_sinr_db or _BLER_SINR_DB, rates, left=1)


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class Sidelink(SidelinkRadio, BroadcastSettings):
    """The settings of `CV2X-Sidelink-v0`, LTE-V2X Mode 4.

    Give any of them as keywords. It is frozen and checked, as `Scenario` is.

    Examples:
        >>> scenario = cv2x_env.Sidelink(vehicles_per_km=100)
        >>> scenario.num_agents, scenario.num_resources
        (250, 400)
    """

    least_ring_m = 2500
    measured_s = 5
    shape_fields = ("num_agents", "rate_hz", "num_subchannels", "num_actions")

    max_cycles: int = setting(80, 1, MAX_CYCLES)
    """The number of periods in an episode. With `world="fresh"`, the default is long enough for the
    warm-up and 5 s more, which makes it 160 at 20 Hz and 400 at 50 Hz.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self.check_roads()

    def built_in_loss_db(self, distance_m: Array, los: bool) -> Array:
        return sidelink_loss_db(distance_m, los)

    @property
    def margin_db(self) -> float:
        return self.powers_dbm[-1] - self.packet_noise_dbm

    @property
    def num_actions(self) -> int:
        """The number of raw actions.

        A vehicle keeps its resource or takes one of the M, with or without a reservation, and at
        one of the powers.
        """
        return (self.num_resources + 1) * 2 * len(self.powers_dbm)

    @property
    def observation_size(self) -> int:
        """The length of an observation, 3 M + 4: three values for each resource, and four more."""
        return 3 * self.num_resources + 4

    def space_layout(self) -> SpaceLayout:
        """Describe the observation and the actions by resource, for the interfaces.

        A resource's options are the powers from the highest down, first with a reservation and then
        without.
        """
        count, subchannels = self.num_resources, self.num_subchannels
        resource, own = np.arange(count), 3 * count
        actions = np.arange(self.num_actions).reshape(count + 1, 2, -1)[..., ::-1]
        return SpaceLayout(
            resource_features=(
                Feature(resource, 0.29, 0.1, crowding=1),
                Feature(count + resource, 0.14, 0.2),
                # Where it could not listen it heard 0, which must not pass for quiet.
                Feature(2 * count + resource, 1, 1, crowding=-5),
            ),
            own_features=(
                Feature(own + SUBFRAME, 0.5, 1),
                Feature(own + SUBCHANNEL, 0.5, 1),
                Feature(own + BUSY_RATIO, 0.5, 0.25),
                Feature(own + IS_NEW),
            ),
            actions=actions[1:].reshape(count, -1),
            idle_action=int(actions[0, 0, 0]),
            held_resource=(count, subchannels, 0, 0),
            newcomer_feature=IS_NEW,
            known_info=("active",),
            tie_margin=0.35,  # 5 dB
        )

    def pictured_steps(self, animated: bool) -> int:
        return 3 * self.rate_hz

    def unused_settings(self) -> Iterator[tuple[tuple[str, ...], str]]:
        yield from super().unused_settings()
        if self.power_levels_dbm is not None:
            yield ("power_dbm",), "power_levels_dbm gives the powers"
