"""Gymnasium's and SuperSuit's wrappers, TensorBoard and pandas."""

import csv

import gymnasium
import numpy as np
import pytest

import cv2x_env

pytestmark = pytest.mark.integration


def test_vector_record_video_writes_one(tmp_path):
    env = gymnasium.make_vec(cv2x_env.ENV_ID, 2, render_mode="rgb_array")
    env = gymnasium.wrappers.vector.RecordVideo(env, str(tmp_path / "v"), episode_trigger=bool)
    env.reset(seed=0)
    env.start_recording("two")
    env.step(env.action_space.sample())
    env.close()
    assert (tmp_path / "v" / "two.mp4").stat().st_size > 1000


@pytest.mark.parametrize(
    "name", ["NormalizeObservation", "NormalizeReward", "RecordEpisodeStatistics", "DictInfoToList"]
)
def test_vector_wrappers_give_the_same_on_ours_and_on_gymnasiums_loop(name):
    wrap = getattr(gymnasium.wrappers.vector, name)
    ours, theirs = (
        wrap(gymnasium.make_vec(cv2x_env.ENV_ID, 2, mode, num_pairs=3))
        for mode in ("vector_entry_point", "sync")
    )
    np.testing.assert_allclose(ours.reset(seed=1)[0], theirs.reset(seed=1)[0], atol=1e-5)
    for _ in range(25):
        actions = ours.action_space.sample()
        for one, other in zip(ours.step(actions)[:4], theirs.step(actions)[:4], strict=True):
            np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-4)


def test_supersuit_stacks_frames_and_makes_a_vector_env():
    import supersuit

    plain, stacked = cv2x_env.parallel_env(), supersuit.frame_stack_v2(cv2x_env.parallel_env(), 2)
    first, _ = plain.reset(seed=0)
    stacked.reset(seed=0)
    actions = dict.fromkeys(plain.agents, 43)
    both = np.append(first["pair_3"], plain.step(actions)[0]["pair_3"])
    np.testing.assert_array_equal(stacked.step(actions)[0]["pair_3"], both)

    vector = supersuit.pettingzoo_env_to_vec_env_v1(cv2x_env.parallel_env())
    np.testing.assert_array_equal(vector.reset(seed=0)[0], list(first.values()))
    assert [vector.step(np.full(10, 43))[3].all() for _ in range(20)].count(True) == 2


def test_supersuit_skips_frames():
    import supersuit

    env = supersuit.frame_skip_v0(cv2x_env.parallel_env(), 2)
    env.reset(seed=0)
    env.step(dict.fromkeys(env.agents, 43))
    assert env.unwrapped.simulator.steps == 2


def test_tensorboard_holds_the_curve_also_after_a_resume(cv2x, tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    train = ("train", "dqn", "--out", "run", "--tensorboard")
    assert cv2x(*train, "--set", "num_pairs=3", "--epochs", 4)[0] == 0
    assert cv2x(*train, "--resume", "--epochs", 7)[0] == 0
    events = EventAccumulator(str(next(tmp_path.rglob("events.*")).parent)).Reload()
    (tag,) = (tag for tag in events.Tags()["scalars"] if tag.endswith("return"))
    with (tmp_path / "run" / "curve.csv").open(encoding="utf-8-sig") as file:
        curve = [(int(row["steps"]), float(row["return"])) for row in csv.DictReader(file)]
    np.testing.assert_allclose([(e.step, e.value) for e in events.Scalars(tag)], curve, rtol=1e-4)


def test_pandas_reads_records_and_we_read_what_it_writes(cv2x, tmp_path):
    import pandas

    cv2x("evaluate", "turns", "--task", "k20", "--episodes", 50, "--records", "r.csv")
    table = pandas.read_csv(tmp_path / "r.csv")
    assert len(table) == 1000 and table["satisfied"].mean() == pytest.approx(0.48, abs=0.03)
    assert all(kind.kind in "bif" for kind in table.dtypes)
    table.to_csv(tmp_path / "again.csv")
    assert cv2x("plot", "again.csv")[0] == 0
