"""Rows of the (fields, K) table that a subframe fills for each world, and their public keys."""

INFO_KEYS = (
    "sinr",
    "rate",
    "sum_capacity",
    "active",
    "invalid_action",
    "reward_capacity",
    "reward_ivue_rate",
    "reward_reliability",
    "reward_latency",
    "delivered",
    "satisfied",
)
SINR_FADED, RATE_BPS_HZ, SUM_CAPACITY, ACTIVE, INVALID_ACTION = range(5)
CAPACITY_TERM, IVUE_RATE_TERM, RELIABILITY_TERM, LATENCY_TERM, DELIVERED, SATISFIED = range(5, 11)
