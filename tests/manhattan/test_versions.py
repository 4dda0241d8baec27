"""The default physics is the corrected one, and the `-v0` ids keep the originals'."""

import gymnasium
import numpy as np
import pytest
from helpers import EXAMPLES

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, WORLDS, BatchEnv, Manhattan, Platoons, evaluate
from cv2x_env.core.registry import matching_task, resolve_scenario, stored_scenario

pytestmark = pytest.mark.filterwarnings("ignore:.*-v0 is out of date")
both = pytest.mark.parametrize(
    ("kind", "original", "task"),
    [
        (Manhattan, "CV2X-Manhattan-v0", "manhattan-8"),
        (Platoons, "CV2X-Platoon-v0", "platoon-long"),
    ],
)


def first_view(count, scenario):
    env = BatchEnv(count, scenario)
    env.reset(0)
    return env.snapshot()


@pytest.mark.parametrize(
    ("scenario", "senders"),
    [(Manhattan(num_vehicles=20, num_rbs=1), 20), (Platoons(platoon_size=10, gap_m=1), 5)],
)
def test_by_default_a_longer_link_is_weaker(scenario, senders):
    view = first_view(1000, scenario)
    places_m = view.vehicle_positions_m
    apart_m = np.linalg.norm(places_m[:, :, None] - places_m[:, None, :senders], axis=3)
    near_db, far_db = (view.loss_db[:, :-1][abs(apart_m - x) < 0.4].mean() for x in (6.1, 7.1))
    assert far_db - near_db == pytest.approx(2, abs=1)


@both
def test_by_default_the_base_station_is_in_the_middle(kind, original, task):
    assert kind().base_station_m == TASKS[task].scenario.base_station_m == (187.5, 324.75)
    assert resolve_scenario(original).base_station_m == (375, 649.5)


@pytest.mark.parametrize(
    ("scenario", "loss_db"),
    [
        ("manhattan-ye", 93.9),
        (EXAMPLES / "scenarios/ye_60_vehicles.toml", 93.9),
        ("manhattan-4", 50),
    ],
)
def test_the_loss_through_which_a_vehicle_hears_itself(scenario, loss_db):
    own_db = first_view(100, scenario).loss_db.diagonal(axis1=1, axis2=2)
    assert own_db.mean() == pytest.approx(loss_db, abs=0.5)


@both
def test_an_original_id_works_wherever_an_id_does(kind, original, task, tmp_path):
    file = tmp_path / "old.toml"
    file.write_text(f'environment = "{original}"\n')
    found = [
        gymnasium.make(original).unwrapped.scenario,
        gymnasium.make(original, scenario=kind()).unwrapped.scenario,
        gymnasium.make(original, scenario=file).unwrapped.scenario,
        gymnasium.make_vec(original, 2).unwrapped.scenario,
        cv2x_env.parallel_env(original).scenario,
        BatchEnv(1, file).scenario,
        kind.load(file),
        stored_scenario(original, {"max_cycles": 100}),
    ]
    for scenario in found:
        assert scenario.definition.id == original
        assert scenario.to_dict() == kind(corrected=False).to_dict()
    found[0].save(file)
    assert resolve_scenario(file) == found[0]


@both
def test_a_task_under_its_original_id_is_its_first_version(kind, original, task):
    first = matching_task(gymnasium.make(original, scenario=task).unwrapped.scenario)
    assert (first.name, first.version, first.scenario.corrected) == (task, 1, False)
    assert (TASKS[task].version, TASKS[task].scenario.corrected) == (2, True)
    result = evaluate(load_policy("uniform", first.scenario), first.scenario, 2)
    assert (result.task.name, result.task.version) == (task, 1)


@both
def test_the_physics_of_a_file_never_runs_under_another_id(kind, original, task, tmp_path):
    for scenario, other_id in (
        (kind(), original),
        (WORLDS[original].settings(), kind.definition.id),
    ):
        scenario.save(tmp_path / "saved.toml")
        with pytest.raises(ValueError, match=f"not of {other_id}"):
            gymnasium.make(other_id, scenario=tmp_path / "saved.toml")


def test_yes_setting_as_it_was_stored_is_the_first_version():
    stored = TASKS["manhattan-ye"].scenario.to_dict()
    assert matching_task(stored_scenario("CV2X-Manhattan-v0", stored)).version == 2
    del stored["self_loss_db"]
    assert matching_task(stored_scenario("CV2X-Manhattan-v0", stored)).version == 1


@pytest.mark.parametrize("author", ["liang", "ye", "parvini"])
def test_the_porting_files_keep_the_originals_physics(author):
    files = (EXAMPLES / "scenarios").glob(f"{author}_*.toml")
    assert {resolve_scenario(file).corrected for file in files} == {False}


def test_no_v2v_is_refused_where_no_action_is_silent():
    with pytest.raises(ValueError, match="add -100 to power_levels_dbm"):
        load_policy("no-v2v", "manhattan-ye")
