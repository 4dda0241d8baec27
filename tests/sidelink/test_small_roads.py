"""The metrics of whole episodes on small roads, with settings that the tasks leave alone.

The stored values are those of version 0.3.0, with the default cap on ages named. If they change,
the environment needs a new id.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from cv2x_env import BatchEnv, NRSidelink, Sidelink

REFERENCE = Path(__file__).with_name("small_roads.json")
SHORT = {"vehicles_per_km": 20, "warmup_s": 0.5, "max_cycles": 25}
NR = SHORT | {"street_length_m": 1050, "bandwidth_mhz": 10}
CASES = {
    "nr": (NRSidelink, NR),
    "nr, aperiodic": (NRSidelink, NR | {"messages": "aperiodic-1", "bandwidth_mhz": 40}),
    "nr, congested": (NRSidelink, NR | {"vehicles_per_km": 120, "congestion_control": True}),
    "nr, corners": (NRSidelink, NR | {"traffic": "crossroad", "reward": "difference"}),
    "lte, corners": (Sidelink, SHORT | {"traffic": "crossroad", "street_length_m": 1000}),
    "lte, long": (
        Sidelink,
        SHORT | {"street_length_m": 9000, "rate_hz": 50, "warmup_s": 0.1, "reward": "difference"},
    ),
    "lte, 50 Hz": (Sidelink, SHORT | {"rate_hz": 50, "warmup_s": 0.1, "reward": "difference"}),
}


def measure(scenario):
    """Each vehicle takes another action every seventh step. Distances are taken every 100 m."""
    env = BatchEnv(1, scenario, autoreset=False)
    vehicle = np.arange(env.num_agents)
    _, info = env.reset(2024, {"split": "evaluation"})
    total = 0.0
    for step in range(scenario.max_cycles):
        actions = (vehicle * 37 + (vehicle + step) // 7 * 11) % scenario.num_actions
        _, rewards, _, _, info = env.step(actions * (info["active"] > 0))
        total += float(rewards.sum())
    found = {name: float(values[0]) for name, values in env.metrics().items()} | {"return": total}
    return {name: x for name, x in found.items() if name[-1] != "m" or name.endswith("00m")}


@pytest.mark.parametrize("case", CASES)
def test_a_whole_episode_keeps_its_metrics(case):
    kind, settings = CASES[case]
    expected = json.loads(REFERENCE.read_text())[case]
    assert expected["messages"] > 100 and 0 < expected["prr"] < 1
    assert measure(kind(**settings)) == pytest.approx(expected, rel=1e-5)
