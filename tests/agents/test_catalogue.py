"""Finding a learner by its name, and the settings that it gets in each environment."""

import importlib
import sys
from dataclasses import dataclass

import pytest

import cv2x_env
from cv2x_agents import catalogue
from cv2x_agents.catalogue import is_learner, learner_class
from cv2x_agents.reference import IPPO, PPOSettings
from cv2x_agents.users_code import Reference

ONE_ROAD = {"epochs": 100, "num_envs": 1, "rollout_steps": 8, "discount": 0}
PPO = {"discount": 0.8, "entropy_weight": 0.015, "passes": 3, "learning_rate": 0.005}
CROSSROAD_TEAM = {
    "discount": 0.8,
    "trace_decay": 0.2,
    "initial_exploration": 0.2,
    "final_exploration": 0.005,
}
ONE_ROAD_Q = ONE_ROAD | {"minibatch_worlds": 1, "initial_exploration": 0.1}
FOUR_ROADS = {"epochs": 100, "num_envs": 4, "rollout_steps": 5, "discount": 0.5}


@pytest.mark.parametrize(
    ("name", "task", "changed"),
    [
        ("ippo", "light", PPO),
        ("mappo", "dense", PPO),
        ("ippo", "manhattan-4", {"epochs": 400, "entropy_weight": 0.01}),
        ("ippo", "sidelink-100", ONE_ROAD),
        ("iql", "light", {"discount": 0.8}),
        ("iql", "sidelink-100", ONE_ROAD_Q | {"discount": 0.5}),
        ("vdn", "light", CROSSROAD_TEAM),
        ("vdn", "sidelink-100", ONE_ROAD_Q),
        ("qmix", "light", {}),
        ("qmix", "sidelink-100", ONE_ROAD_Q),
        *((name, "nr-periodic", FOUR_ROADS) for name in ("ippo", "iql", "vdn", "qmix")),
        ("dqn", "k5", {}),
        ("federated-dqn", "light", {"epochs": 200}),
        ("double-dqn", "sidelink-100", {}),
        ("crossroad-scorer", "dense", {}),
    ],
)
def test_the_leaderboards_settings(name, task, changed):
    assert learner_class(name).settings_for(task).changed() == changed


def test_a_users_changes_come_before_the_tuned_settings_and_the_budget():
    assert IPPO.settings_for("light", discount=0.1, epochs=3) == PPOSettings(
        **PPO | {"discount": 0.1, "epochs": 3}
    )
    assert IPPO("k5").settings == PPOSettings()


def test_a_tasks_own_scenario_is_anonymous_as_the_task_is():
    light, kind = cv2x_env.TASKS["light"].scenario, learner_class("dqn")
    assert [kind.settings_for(light, x).epochs for x in (None, False)] == [200, 3000]


@pytest.mark.parametrize(
    ("world", "epochs"), [(None, 100), ({}, 100), ({"training_steps": 80}, 10)]
)
def test_subclasses_keep_the_budget_and_the_tuned_settings(world, epochs):
    @dataclass(frozen=True, kw_only=True)
    class Road(cv2x_env.Sidelink):
        pass

    class Variant(IPPO):
        pass

    if world is not None:
        ours = Road.definition
        Road.definition = cv2x_env.World("Road-v0", Road, ours.simulator, ours.metrics, **world)
    assert Variant.settings_for(Road()).changed() == ONE_ROAD | {"epochs": epochs}


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a module with a learner `Twin`, which knows its `home`."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(catalogue, "USERS_LEARNERS", {})

    def write(path):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        source = f"from cv2x_agents.reference import IPPO\nclass Twin(IPPO): home = {path!r}\n"
        (tmp_path / path).write_text(source)
        importlib.invalidate_caches()

    yield write
    for name in [name for name in sys.modules if name.startswith("twin_")]:
        del sys.modules[name]


def test_two_learners_of_one_name_stay_apart(write):
    paths = {
        "twin_a:Twin": "twin_a.py",
        "twin_b:Twin": "twin_b.py",
        "one/twin_c.py:Twin": "one/twin_c.py",
        "two/twin_c.py:Twin": "two/twin_c.py",
    }
    for spec, path in paths.items():
        write(path)
        importlib.import_module("twin_a") if "_a" in spec else Reference.find(spec).load()
    assert {spec: learner_class(spec).home for spec in paths} == paths
    with pytest.raises(
        ValueError, match="could be the learner of that name in twin_a or in twin_b"
    ):
        learner_class("__main__:Twin")


def test_the_only_learner_of_a_name_is_found_wherever_it_was(write):
    write("twin_a.py")
    kind = importlib.import_module("twin_a").Twin
    assert learner_class("__main__:Twin") is learner_class("gone/old.py:Twin") is kind
    assert is_learner(kind) and not is_learner(PPOSettings) and not is_learner(print)
