"""The crossroad's tasks."""

from ...core.registry import Task
from .scenario import Scenario


def _indexed(name: str, description: str, **settings: object) -> Task:
    return Task(name, 1, Scenario().replace(**settings), suite="indexed", description=description)


def _anonymous(name: str, description: str, **settings: object) -> Task:
    scenario = Scenario(steady=True, max_cycles=500, arrivals="staggered").replace(**settings)
    return Task(name, 1, scenario, "fair_score", True, "anonymous", 64, description)


_LIGHT = _anonymous("light", "10 pairs, with room for all if they take turns", num_pairs=10)
_DENSE = _anonymous("dense", "20 pairs, more than the unused RBs can carry", num_pairs=20)
_RELAY = _anonymous(
    "relay",
    "Warnings to far vehicles, often round the corner, in a quiet cell",
    num_pairs=20,
    num_ivues=2,
    pair_range_m=400,
)
_FAMILY = (
    *(task.scenario for task in (_LIGHT, _DENSE, _RELAY)),
    _DENSE.scenario.replace(num_pairs=30, arrivals="random", mean_wait_ms=10),
)


def _transfer(name: str, description: str, **settings: object) -> Task:
    scenario = _DENSE.scenario.replace(**settings)
    return Task(
        name, 1, scenario, "fair_score", True, "transfer", 64, description, trains_on=_FAMILY
    )


def _mixed(name: str, description: str, others: str, *met_in_training: str) -> Task:
    scenario = _DENSE.scenario.replace(others=others, share=0.5)
    training = tuple(scenario.replace(others=one) for one in met_in_training)
    rules = ("worse_side_fair_score", True, "mixed", 64, description)
    return Task(name, 1, scenario, *rules, trains_on=training)


TASKS = (
    _LIGHT,
    _DENSE,
    _anonymous("jam", "40 pairs, far more than the unused RBs can carry", num_pairs=40),
    _anonymous(
        "sporadic",
        "Messages at random times, so a pair cannot keep a time slot",
        num_pairs=60,  # With one message in 30 ms, they make as many messages as in `dense`.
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
    _RELAY,
    _indexed("k5", "As many pairs as unused RBs", num_pairs=5),
    _indexed("k10", "The paper's default of 10 pairs", num_pairs=10),
    _indexed("k20", "20 pairs, more than the unused RBs can carry", num_pairs=20),
    _indexed("k40", "40 pairs, far more than the unused RBs can carry", num_pairs=40),
    _indexed(
        "bursty",
        "A third of the 30 pairs send in each period",
        num_pairs=30,
        message_probability=1 / 3,
    ),
    _indexed("blocked", "The base station is often out of sight", num_pairs=10, v2i_los="umi"),
    _mixed("mixed-dense", "As dense, but half of the pairs follow the policy listen", "listen"),
    _mixed(
        "mixed-unknown",
        "As dense, but half of the pairs follow retry, which training never meets",
        "retry",
        *("listen", "random-selection"),
    ),
    _transfer(
        "transfer-size",
        "Twice as many pairs and RBs as dense",
        num_pairs=40,
        num_rbs=20,
        num_ivues=10,
    ),
    _transfer(
        "transfer-road",
        "A highway at 120 km/h",
        traffic="highway",
        speed_kmh=120,
        channel="3gpp-highway",
        # Version 1 of this task has the distances of TR 37.885's Table 6.2.3-1, and not the
        # channel's default.
        los_decorrelation_m=10,
        nlos_decorrelation_m=13,
    ),
    _transfer(
        "transfer-channel",
        "3GPP's urban laws, and slow fading",
        channel="3gpp-urban",
        v2i_los="umi",
        fading_correlation="doppler",
    ),
    _transfer(
        "transfer-traffic",
        "Messages of twice the size, with twice the time",
        message_bytes=1600,
        message_period_ms=20,
        deadline_ms=20,
    ),
)
