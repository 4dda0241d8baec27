"""3GPP's laws for one link, in float32: TR 37.885 between vehicles, TR 38.901 UMi for uplinks.

Distances are in metres, carriers in GHz and losses in dB.
"""

from ..core.arrays import Flag
from ..core.jit import inline
from ..core.vector_math import LOG2_E, exp2, f32, log10

# Each pair holds the shadowing's standard deviation for NLOS links, and then for LOS links.
V2V_SHADOWING_DB = f32(4), f32(3)  # TR 37.885, Table 6.2.1-1
UMI_SHADOWING_DB = f32(7.82), f32(4)  # TR 38.901, Table 7.4.1-1
CAR_HEIGHT_M, TRUCK_HEIGHT_M = f32(1.6), f32(3)  # TR 37.885, section 6.1.2
_UMI_ALWAYS_LOS_M, _UMI_DECAY_M = f32(18), f32(36)
_LIGHT_M_PER_NS = f32(0.3)


@inline
def v2v_los_probability(distance_m: float, highway: Flag) -> float:
    """Return the probability that no vehicle blocks a link within one street.

    The formula is that of TR 37.885, Table 6.2-1. It exceeds 1 at short distances.
    """
    if not highway:
        return f32(1.05) * exp2(-LOG2_E * f32(0.0114) * distance_m)
    if distance_m <= f32(475):
        return (f32(2.1013e-6) * distance_m - f32(0.002)) * distance_m + f32(1.0193)
    return f32(0.54) - f32(0.001) * (distance_m - f32(475))


@inline
def v2v_loss_db(distance_m: float, carrier_ghz: float, same_street: bool, highway: Flag) -> float:
    """Return the path loss between two vehicles (TR 37.885, Table 6.2.1-1).

    Vehicles in different streets always get the urban NLOS law, as the table has no other.
    """
    decades, carrier_decades = log10(distance_m), log10(carrier_ghz)
    if not same_street:
        return f32(36.85) + f32(30) * decades + f32(18.9) * carrier_decades
    if highway:
        return f32(32.4) + f32(20) * (decades + carrier_decades)
    return f32(38.77) + f32(16.7) * decades + f32(18.2) * carrier_decades


@inline
def blockage_loss_db(distance_m: float, antenna_m: float, blocker_m: float, normal: float) -> float:
    """Return the loss that a blocking vehicle adds (TR 37.885, section 6.2.1).

    `normal` is a draw from the standard normal distribution.
    """
    if antenna_m > blocker_m:
        return f32(0)
    mean_db, sigma_db = (f32(9), f32(4.5)) if antenna_m < blocker_m else (f32(5), f32(4))
    mean_db += max(f32(0), f32(15) * log10(distance_m) - f32(41))
    return max(f32(0), mean_db + sigma_db * normal)


@inline
def umi_los_probability(ground_m: float) -> float:
    """Return the probability of a line of sight to the base station (TR 38.901, Table 7.4.2-1)."""
    if not ground_m > _UMI_ALWAYS_LOS_M:
        return f32(1)
    share = _UMI_ALWAYS_LOS_M / ground_m
    return share + exp2(-LOG2_E * ground_m / _UMI_DECAY_M) * (f32(1) - share)


@inline
def umi_loss_db(
    ground_m: float,
    distance_m: float,
    carrier_ghz: float,
    base_height_m: float,
    antenna_m: float,
    los: bool,
) -> float:
    """Return the path loss to the base station (TR 38.901, Table 7.4.1-1, street canyon).

    Both antennas must be higher than 1 m, or the breakpoint distance is not positive.
    """
    decades, carrier_decades = log10(distance_m), log10(carrier_ghz)
    breakpoint_m = (
        f32(4) * (base_height_m - f32(1)) * (antenna_m - f32(1)) * carrier_ghz / _LIGHT_M_PER_NS
    )
    loss_db = f32(32.4) + f32(21) * decades + f32(20) * carrier_decades
    if ground_m > breakpoint_m:
        rise_m = base_height_m - antenna_m
        loss_db += f32(19) * decades - f32(9.5) * log10(
            breakpoint_m * breakpoint_m + rise_m * rise_m
        )
    if los:
        return loss_db
    nlos_db = f32(22.4) + f32(35.3) * decades + f32(21.3) * carrier_decades
    return max(loss_db, nlos_db - f32(0.3) * (antenna_m - f32(1.5)))
