"""Seeds, resets, copies, ownership of arrays, and late joiners."""

import copy
import multiprocessing
import pickle
import random
import sys

import gymnasium
import numba
import numpy as np
import pytest
from helpers import random_actions, wait
from hypothesis import given
from hypothesis import strategies as st

import cv2x_env
from cv2x_env import ENV_ID, BatchEnv
from cv2x_env.core.compiling import cached_jit
from cv2x_env.core.threads import default_threads


def play(env, seed, steps=25):
    rng = np.random.default_rng(0)
    return [env.reset(seed), *(env.step(random_actions(env, rng)) for _ in range(steps))]


def test_equal_seeds_repeat_and_different_ones_differ():
    used = BatchEnv(2)
    play(used, 99)
    np.testing.assert_equal(play(used, 1), play(BatchEnv(2), 1))
    assert not np.array_equal(used.reset(1)[0], used.reset(3)[0])
    assert not np.array_equal(BatchEnv(1).reset()[0], BatchEnv(1).reset()[0])


@given(st.integers(0, 2**63), st.sampled_from(["fresh", "persistent"]), st.sampled_from([(), (0,)]))
def test_a_batch_equals_its_single_environments(seed, world, inactive):
    settings = {"num_pairs": 3, "world": world, "update_period_ms": 4, "message_probability": 0.7}
    settings["inactive_pairs"] = inactive
    batch = BatchEnv(3, num_threads=2, **settings)
    singles = [cv2x_env.parallel_env(**settings) for _ in range(3)]
    batch.reset(seed, {"consecutive_seeds": True})
    for offset, single in enumerate(singles):
        single.reset(seed=seed + offset)
    rng = np.random.default_rng(seed)
    for _ in range(22):
        actions = random_actions(batch, rng)
        observations, rewards, _, truncated, info = batch.step(actions)
        for i, single in enumerate(singles):
            seen, earned, _, over, infos = single.step(
                dict(zip(single.agents, actions[i], strict=True))
            )
            assert [*earned.values(), *over.values()] == [*rewards[i], *truncated[i]]
            for key in infos["pair_1"].keys() - {"action_mask"}:
                assert infos["pair_1"][key] == info[key][i, 1]
            if not single.agents:
                np.testing.assert_equal(list(seen.values()), info["final_observation"][i])
                np.testing.assert_equal(
                    single.metrics(), {k: v[i] for k, v in info["final_metrics"].items()}
                )
                seen, infos = single.reset()
            np.testing.assert_equal(list(seen.values()), observations[i])
            np.testing.assert_equal(infos["pair_2"]["action_mask"], info["action_mask"][i, 2])


def test_nothing_touches_a_global_generator():
    before = (random.getstate(), np.random.get_state())  # noqa: NPY002
    play(BatchEnv(2), None)
    np.testing.assert_equal(before, (random.getstate(), np.random.get_state()))  # noqa: NPY002


def _rewards_with_threads(threads):
    return play(BatchEnv(9, num_threads=threads), 0)[-1][1]


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_threads_change_nothing_and_survive_a_fork():
    alone = _rewards_with_threads(1)
    np.testing.assert_equal(_rewards_with_threads(4), alone)
    context = multiprocessing.get_context("fork")
    answers = context.Queue()
    child = context.Process(
        target=lambda: answers.put((_rewards_with_threads(4), default_threads(10**9)))
    )
    child.start()
    forked, threads_in_worker = answers.get(timeout=60)
    child.join()
    np.testing.assert_equal(forked, alone)
    assert threads_in_worker == default_threads(525) == 1


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("api", ["batch", "parallel", "aec", "gymnasium", "vector"])
def test_a_copy_made_mid_episode_carries_on_identically(api, duplicate):
    settings = {"num_pairs": 2, "update_period_ms": 3, "render_mode": "rgb_array"}
    make, action = {
        "batch": (lambda: BatchEnv(300, **settings), np.full((300, 2), 43)),
        "parallel": (lambda: cv2x_env.parallel_env(**settings), {"pair_0": 43, "pair_1": 3}),
        "aec": (lambda: cv2x_env.env(**settings), 43),
        "gymnasium": (lambda: gymnasium.make(ENV_ID, **settings), np.array([43, 3])),
        "vector": (lambda: gymnasium.make_vec(ENV_ID, 2, **settings), np.full((2, 2), 43)),
    }[api]

    def carry_on(env):
        steps = [(env.step(action), getattr(env, "last", tuple)()) for _ in range(6)]
        return steps, env.reset(), getattr(env, "unwrapped", env).state()

    env = make()
    env.reset(seed=4)
    env.step(action), env.render()
    twin = duplicate(env)
    np.testing.assert_equal(carry_on(env), carry_on(twin))


@pytest.mark.parametrize("worlds", [1, 400])
def test_returned_arrays_belong_to_the_caller(worlds):
    expected = copy.deepcopy(play(BatchEnv(worlds), 0, 12))
    env, rng, kept = BatchEnv(worlds), np.random.default_rng(0), []
    env.reset(0)
    for index, step in enumerate(expected[1:]):
        observations, rewards, _, _, info = env.step(random_actions(env, rng))
        np.testing.assert_equal((observations, rewards), step[:2])
        if index % 2:  # A small view must protect its whole array.
            kept.append((observations[-1, 3], info["sinr"][-1], step))
        else:
            for array in (
                observations,
                rewards,
                info["action_mask"],
                *vars(env.snapshot()).values(),
            ):
                array[...] = 1
            observations.flags.writeable = False
    for observation, sinr, step in kept:
        np.testing.assert_equal((observation, sinr), (step[0][-1, 3], step[4]["sinr"][-1]))


def test_a_bare_reset_goes_on_in_a_persistent_drop_only():
    for world, goes_on in (("persistent", True), ("fresh", False)):
        env = BatchEnv(2, world=world, max_cycles=7, autoreset=False)
        last = play(env, 0, 7)[-1]
        assert last[3].all() and not last[2].any()
        assert np.array_equal(env.reset()[0], last[0]) == goes_on
        assert (env.metrics()["messages"] == 0).all()


def test_info_has_the_same_flat_numeric_keys_at_reset_and_after():
    env = cv2x_env.parallel_env(num_pairs=1)
    first, later = env.reset(seed=0)[1]["pair_0"], env.step({"pair_0": 7})[4]["pair_0"]
    assert {k: type(v) for k, v in first.items()} == {k: type(v) for k, v in later.items()}
    assert (later["invalid_action"], later["sinr"]) == (1, 0)  # It picked V2I mode on I-VUE 0's RB.
    mask = first.pop("action_mask")
    assert mask.dtype == np.int8 and {type(value) for value in first.values()} == {float}
    assert mask.reshape(10, 2, 4).all(axis=2).tolist() == [[True, False]] * 5 + [[True, True]] * 5


def test_a_late_joiner_counts_only_while_it_is_active():
    env = BatchEnv(1, num_pairs=2, inactive_pairs=[1], world="persistent", autoreset=False)
    _, info = env.reset(0)
    assert info["active"].tolist() == [[1, 0]] and info["action_mask"][0, 1].sum() == 1
    wait(env, 5)
    env.set_active(1)
    wait(env, 5)
    assert env.metrics()["messages"] == 1
    assert env.reset()[1]["action_mask"][0, 1].sum() == 60
    wait(env, 10)
    assert env.metrics()["messages"] == 2
    env.reset()
    env.set_active(0, False)
    info = env.step([[43, 43]])[4]
    assert info["sinr"][0, 0] == info["reward_latency"][0, 0] == 0 < info["sinr"][0, 1]
    assert env.reset(0)[1]["active"].tolist() == [[1, 0]]


def test_messages_arrive_with_their_probability():
    observations, _ = BatchEnv(2000, message_probability=0.3).reset(0)
    assert (observations[..., -2] == 1).mean() == pytest.approx(0.3, abs=0.012)


@given(st.integers(0, 9), st.integers(0, 1), st.integers(0, 3))
def test_action_helpers(rb, mode, level):
    scenario = cv2x_env.Scenario()
    action = cv2x_env.encode_action(scenario, rb, mode, level)
    assert action == (rb * 2 + mode) * 4 + level
    assert cv2x_env.decode_action(scenario, action) == (rb, mode, level)


def test_kernels_compile_where_no_cache_can_be_written(monkeypatch):
    monkeypatch.setattr(numba.core.caching.CacheImpl, "_locator_classes", [])
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(lambda x: x + 1)
    assert cached_jit(lambda x: x + 1)(1) == 2
