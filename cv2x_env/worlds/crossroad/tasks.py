"""The crossroad's two suites of tasks."""

from ...core.registry import Task
from .scenario import Scenario


def _indexed(name: str, description: str, **settings: object) -> Task:
    return Task(name, 1, Scenario().replace(**settings), suite="indexed", description=description)


def _anonymous(name: str, description: str, **settings: object) -> Task:
    scenario = Scenario(steady=True, max_cycles=500, arrivals="staggered").replace(**settings)
    return Task(name, 1, scenario, "fair_score", True, "anonymous", 64, description)


TASKS = (
    _anonymous("light", "Room for all, if they find their turns", num_pairs=10),
    _anonymous("dense", "More than the unused RBs can carry", num_pairs=20),
    _anonymous("jam", "Far more", num_pairs=40),
    _anonymous(
        "sporadic",
        "Nothing to keep from one message to the next",
        num_pairs=60,  # with one message in 30 ms, as many messages as in `dense`
        arrivals="random",
        mean_wait_ms=20,
    ),
    _anonymous(
        "reuse",
        "Close neighbours in a busy cell, whose uplink holds all but two RBs",
        num_pairs=40,
        num_ivues=8,
        receiver="random",
        pair_range_m=50,
        channel="3gpp-urban",
        v2i_los="umi",
        num_power_levels=6,
        power_levels_dbm=(-17, -7, 3, 13, 23),
    ),
    _anonymous(
        "relay",
        "Warnings to far vehicles, often round the corner, in a quiet cell",
        num_pairs=20,
        num_ivues=2,
        pair_range_m=400,
    ),
    _indexed("k5", "As many pairs as unused RBs", num_pairs=5),
    _indexed("k10", "The paper's default", num_pairs=10),
    _indexed("k20", "More than the unused RBs can carry", num_pairs=20),
    _indexed("k40", "Far more", num_pairs=40),
    _indexed("bursty", "A third of the pairs send", num_pairs=30, message_probability=1 / 3),
    _indexed("blocked", "The mast is often out of sight", num_pairs=10, v2i_los="umi"),
)
