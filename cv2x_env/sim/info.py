"""Rows of the (fields, K) table that a subframe fills for each world, and their public keys."""

INFO_KEYS = (
    "sinr",
    "large_scale_sinr",
    "rate",
    "sum_capacity",
    "active",
    "invalid_action",
    "collision",
    "outage",
    "delivered",
    "reward_capacity",
    "reward_ivue_rate",
    "reward_reliability",
    "reward_latency",
)
SINR_FADED, SINR_LARGE_SCALE, RATE_BPS_HZ, SUM_CAPACITY = range(4)
ACTIVE, INVALID_ACTION, COLLISION, OUTAGE, DELIVERED = range(4, 9)
CAPACITY_TERM, IVUE_RATE_TERM, RELIABILITY_TERM, LATENCY_TERM = range(9, 13)
