"""A rule takes its stored parameters wherever the physics is a task's."""

import pytest

from cv2x_agents.baselines.crossroad import packing
from cv2x_env import TASKS


def test_packing_is_not_tuned_anew_for_another_reward(monkeypatch):
    monkeypatch.setattr(packing, "tune", lambda *_, **__: pytest.fail("it was tuned"))
    task = TASKS["k5"].scenario
    assert packing.packing(task.replace(reward="difference"))._parameters["outage_cost"] == 500
