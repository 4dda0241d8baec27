"""A scenario's numbers as the one record that the kernels read."""

import math

import numpy as np

from ...core.arrays import Array, pack
from .scenario import Scenario

FARTHEST, NEAREST, RANDOM_RECEIVER = range(3)
_RECEIVERS = ("farthest", "nearest", "random")

# Fields and properties of Scenario that kernels read under the same name.
_INTEGERS = (
    *("num_pairs", "num_ivues", "num_rbs", "num_power_levels", "update_period_ms"),
    *("message_period_ms", "deadline_ms", "fast_fading", "continuous_power", "is_periodic"),
    "rewards_are_shares",
)
_REALS = (
    *("pair_range_m", "neighbour_range_m", "carrier_ghz", "truck_share"),
    *("base_station_height_m", "vehicle_height_m", "min_distance_m"),
    *("v2v_los_probability_scale", "v2v_los_probability_decay_per_m"),
    *("los_decorrelation_m", "nlos_decorrelation_m", "noise_mw", "ivue_power_mw"),
    *("message_bits", "message_probability", "mean_gap_ms", "bits_per_unit_rate"),
    *("outage_threshold", "effective_threshold", "ivue_min_rate_bps_hz"),
    *("capacity_weight", "ivue_rate_weight", "reliability_weight", "latency_weight", "revenue"),
)

# Loss per decade of carrier frequency: TR 37.885 urban for V2V, TR 38.901 UMi for V2I.
_CARRIER_DB_PER_DECADE = {"v2v_los": 18.2, "v2v_nlos": 18.9, "v2i_los": 20.0, "v2i_nlos": 20.0}
_TABLE_CARRIER_GHZ = 2.0
LOSS_AT_1M_DB, LOSS_PER_DECADE_DB, SHADOWING_DB = 0, 1, 2
_MOST_LEVELS = 64  # one record type for all scenarios, so that kernels compile once


def pack_constants(scenario: Scenario) -> Array:
    """Return an array of that one record."""
    decades = math.log10(scenario.carrier_ghz / _TABLE_CARRIER_GHZ)
    laws = {
        f"{name}_law": (
            getattr(scenario, f"{name}_loss_at_1m_db") + db_per_decade * decades,
            getattr(scenario, f"{name}_loss_per_decade_db"),
            getattr(scenario, f"{name}_shadowing_db"),
        )
        for name, db_per_decade in _CARRIER_DB_PER_DECADE.items()
    }
    levels_mw = np.pad(scenario.power_levels_mw, (0, _MOST_LEVELS - scenario.num_power_levels))
    return pack(
        {name: getattr(scenario, name) for name in _INTEGERS}
        | {name: float(getattr(scenario, name)) for name in _REALS}
        | laws
        | scenario.fading_constants(scenario.carrier_ghz, base_station=scenario.num_pairs)
        | {
            "speed_m_s": scenario.speed_kmh / 3.6,
            "power_levels_mw": levels_mw,
            "receiver": _RECEIVERS.index(scenario.receiver),
            "umi": scenario.v2i_los == "umi",
            "highway": scenario.channel == "3gpp-highway",
            "own_arrivals": not isinstance(scenario.arrivals, str),
            "linear_margin": scenario.margin_unit == "linear",
            "margin_per_bit": 10 * math.log10(2) if scenario.margin_unit == "db" else 1.0,
        }
    )
