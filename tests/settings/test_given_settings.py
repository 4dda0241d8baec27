"""A scenario knows which settings its user named, such as the reward."""

import copy
import dataclasses
import pickle

import pytest

import cv2x_env
from cv2x_env.core.registry import matching_task, resolve_scenario, stored_scenario

KINDS = [world.settings for world in cv2x_env.WORLDS.values() if hasattr(world.settings, "reward")]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("is_named", [False, True])
def test_it_survives_changes_copies_and_files(kind, is_named, tmp_path):
    scenario = kind(reward=kind.reward) if is_named else kind()
    scenario.save(tmp_path / "saved.toml")
    copies = [
        scenario,
        copy.copy(scenario),
        copy.deepcopy(scenario),
        pickle.loads(pickle.dumps(scenario)),
        resolve_scenario(tmp_path / "saved.toml"),
    ]
    for one in copies:
        assert one == kind()
        assert hash(one) == hash(kind())
        assert one.names_reward == is_named
        assert one.replace(world="persistent").names_reward == is_named
        assert one.replace(reward=kind.reward).names_reward


def test_tasks_and_stored_settings_name_only_a_reward_that_is_not_the_default():
    for task in cv2x_env.TASKS.values():
        scenario = task.scenario
        stored = stored_scenario(scenario.definition.id, scenario.to_dict())
        assert stored == scenario
        assert scenario.names_reward == stored.names_reward == ("reward" in scenario.changed())


@pytest.mark.parametrize("task", ["k5", "manhattan-4", "platoon"])
def test_the_reward_and_the_kind_of_power_leave_the_task_as_it_is(task):
    scenario = cv2x_env.TASKS[task].scenario
    other = scenario.replace(reward="difference", continuous_power=not scenario.continuous_power)
    assert matching_task(other).name == task
    assert matching_task(other.replace(num_rbs=9)) is None


def test_replace_keeps_what_a_users_class_got_by_position():
    @dataclasses.dataclass(frozen=True)
    class Mine(cv2x_env.WorldSettings):
        lanes: int = 1
        cars: int = 1

    assert Mine(3).replace(cars=2) == Mine(3, 2)


def test_no_task_warns_of_its_own_settings():
    assert not [text for task in cv2x_env.TASKS.values() for text in task.scenario.concerns()]


@pytest.mark.parametrize(
    "scenario", [cv2x_env.Scenario(num_pairs=20), cv2x_env.Manhattan(corrected=False)]
)
def test_an_earlier_releases_pickle_keeps_its_settings(scenario):
    earlier = copy.copy(scenario)
    del vars(earlier)["_given"]
    assert pickle.loads(pickle.dumps(earlier)).replace() == scenario


def test_a_stored_trace_is_split_only_if_its_share_was_stored():
    stored = cv2x_env.Scenario(trace="cars.csv").to_dict()
    assert stored_scenario(None, stored).trace_evaluation_share == 0.3
    del stored["trace_evaluation_share"]
    assert stored_scenario(None, stored).trace_evaluation_share == 0
    assert stored_scenario(None, stored | {"trace": None}).trace_evaluation_share is None


@pytest.mark.parametrize("kind", [cv2x_env.Manhattan, cv2x_env.Platoons])
def test_a_saved_copy_gets_an_earlier_ids_physics_as_its_original_does(kind, tmp_path):
    kind().save(tmp_path / "saved.toml")
    stored = stored_scenario(kind.definition.id, kind().to_dict())
    for scenario in (kind(), kind.load(tmp_path / "saved.toml"), stored):
        assert scenario.corrected
        assert not resolve_scenario(scenario, f"{kind.definition.name}-v0").corrected
