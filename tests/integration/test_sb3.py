import copy

import gymnasium
import numpy as np
import pytest
from helpers import SMALL_WORLDS

from cv2x_env import (
    ENV_ID,
    BatchEnv,
    BatchWrapper,
    Manhattan,
    ScenarioWarning,
    evaluate,
    from_sb3,
    parallel_env,
    training_seed,
)
from cv2x_env.core.seeds import consecutive

pytestmark = pytest.mark.integration


def test_the_vec_env_is_the_batch_with_sb3s_conventions():
    from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported

    from cv2x_env.adapters.sb3 import PairVecEnv

    vec, batch = PairVecEnv(2, num_pairs=3, pair_index=True), BatchEnv(2, num_pairs=3)
    vec.seed(4)
    first = vec.reset()
    np.testing.assert_array_equal(
        first[:, :34], batch.reset(training_seed(4), consecutive())[0].reshape(6, 34)
    )
    assert first[:, 34:].argmax(axis=1).tolist() == [0, 1, 2] * 2 and is_masking_supported(vec)
    actions = np.array([43, 51, 59] * 2)
    for step in range(10):
        _, rewards, dones, infos = vec.step(actions)
        _, expected, _, _, info = batch.step(actions.reshape(2, 3))
        np.testing.assert_array_equal(rewards, expected.ravel())
        np.testing.assert_array_equal(get_action_masks(vec), info["action_mask"].reshape(6, 80))
        assert dones.all() == infos[4]["TimeLimit.truncated"] == (step == 9)
    np.testing.assert_array_equal(
        infos[4]["terminal_observation"][:34], info["final_observation"][1, 1]
    )


def dummy_and_ours(**settings):
    """With one pair, a slot is a whole copy, as in SB3's own loop over Gymnasium environments."""
    from stable_baselines3.common.vec_env import DummyVecEnv

    from cv2x_env.adapters.sb3 import PairVecEnv

    dummy = DummyVecEnv([lambda: gymnasium.make(ENV_ID, num_pairs=1, **settings)] * 3)
    ours = PairVecEnv(3, num_pairs=1, **settings)
    assert dummy.seed(training_seed(2)) == ours.seed(2)
    return dummy, ours


@pytest.mark.parametrize("wrapper", [None, "VecMonitor", "VecNormalize", "VecFrameStack"])
def test_steps_equal_dummy_vec_envs_under_sb3s_wrappers(wrapper):
    from stable_baselines3.common import vec_env

    dummy, ours = (
        getattr(vec_env, wrapper)(env, *[2] * (wrapper == "VecFrameStack")) if wrapper else env
        for env in dummy_and_ours()
    )
    np.testing.assert_array_equal(dummy.reset(), ours.reset())
    for step in range(25):
        actions = np.array([43, 51, step])
        (*expected, theirs), (*found, infos) = dummy.step(actions[:, None]), ours.step(actions)
        for one, other in zip(expected, found, strict=True):
            np.testing.assert_allclose(one, other, atol=1e-5)
        for key in {"terminal_observation", "TimeLimit.truncated", "sinr"} & set(theirs[1]):
            np.testing.assert_allclose(np.squeeze(theirs[1][key]), infos[1][key], atol=1e-5)
        assert theirs[0].get("episode", {}).get("l") == infos[0].get("episode", {}).get("l")


def test_the_other_methods_equal_dummy_vec_envs():
    from stable_baselines3.common.monitor import Monitor

    answers = []
    for env in dummy_and_ours(render_mode="rgb_array"):
        env.reset()
        env.step(np.full((3, *env.action_space.shape), 43))
        env.set_attr("note", 7, indices=[0, 2])
        answers.append(
            {
                "metrics": [m["sum_capacity"] for m in env.env_method("metrics", indices=[2, 0])],
                "one": len(env.env_method("metrics", indices=1)),
                "note": env.get_attr("note", [2, 0]),
                "scenario": env.get_attr("scenario", -1),
                "has": (env.has_attr("scenario"), env.has_attr("nothing")),
                "wrapped": env.env_is_wrapped(Monitor, [0, 1]),
                "images": [image.tobytes() for image in env.get_images()],
                "render": env.render().shape,
                "attributes": (env.num_envs, env.render_mode, len(env.reset_infos)),
            }
        )
        env.close()
    assert answers[0] == answers[1]


@pytest.mark.parametrize("scenario", SMALL_WORLDS.values(), ids=SMALL_WORLDS)
def test_ppo_trains_in_every_environment_and_acts_as_in_sb3(scenario):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from cv2x_env.adapters.sb3 import PairVecEnv

    env = VecNormalize(PairVecEnv(2, scenario))
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=32, n_epochs=1, seed=0).learn(1)
    observations, info = BatchEnv(20, scenario).reset(0)
    seen = env.normalize_obs(observations.reshape(-1, observations.shape[2]))
    found = from_sb3(model, True)(observations, info["action_mask"])
    np.testing.assert_array_equal(found.ravel(), model.predict(seen, deterministic=True)[0].ravel())
    assert evaluate(from_sb3(model), scenario, 2).per_episode


def small_ppo(env):
    from stable_baselines3 import PPO

    return PPO("MlpPolicy", env, n_steps=20, batch_size=20, n_epochs=1, seed=0).learn(1)


def test_what_from_sb3_cannot_honour_is_refused(tmp_path):
    from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

    from cv2x_env.adapters.sb3 import PairVecEnv

    with pytest.raises(ValueError, match="trained in VecFrameStack"):
        from_sb3(small_ppo(VecFrameStack(PairVecEnv(1), 2)))
    rescaled = gymnasium.wrappers.RescaleObservation(gymnasium.make(ENV_ID), -1.0, 1.0)
    with pytest.raises(ValueError, match="trained in RescaleObservation"):
        from_sb3(small_ppo(rescaled))

    model = small_ppo(env := VecNormalize(PairVecEnv(1)))
    model.save(tmp_path / "model")
    loaded = type(model).load(tmp_path / "model")
    with pytest.raises(ValueError, match="vec_normalize="):
        from_sb3(loaded)
    policies = (from_sb3(model, True), from_sb3(loaded, True, env))
    trained, reloaded = (evaluate(policy, "k10", 20).metrics for policy in policies)
    assert trained["sum_capacity"] == reloaded["sum_capacity"]


def test_a_recurrent_model_keeps_its_state():
    from sb3_contrib import RecurrentPPO

    from cv2x_env.adapters.sb3 import PairVecEnv

    model = RecurrentPPO("MlpLstmPolicy", PairVecEnv(1), n_steps=10, batch_size=50, seed=0).learn(1)
    policy, batch, state, differs = from_sb3(model, True), BatchEnv(8), None, False
    observations, info = batch.reset(0)
    for _ in range(9):
        rows = observations.reshape(80, -1)
        expected, state = model.predict(rows, state, deterministic=True)
        differs |= (expected != model.predict(rows, deterministic=True)[0]).any()
        actions = policy(observations, info["action_mask"])
        np.testing.assert_array_equal(actions.ravel(), expected)
        observations, *_, info = batch.step(actions)
    assert differs


def test_evaluate_policy_is_refused_and_a_monitor_works():
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.vec_env import VecMonitor

    from cv2x_env.adapters.sb3 import PairVecEnv

    model = small_ppo(env := PairVecEnv(1))
    with pytest.warns(ScenarioWarning, match="counts the 10 agents of one copy"):
        with pytest.raises(AttributeError, match=r"use cv2x_env\.evaluate"):
            evaluate_policy(model, env, warn=False)
        assert small_ppo(VecMonitor(env)).ep_info_buffer[0]["l"] == 10


@pytest.mark.parametrize("joint", [False, True])
def test_a_saved_model_remembers_its_interface(tmp_path, joint):
    from stable_baselines3 import PPO

    from cv2x_env.adapters.sb3 import PairVecEnv

    options = {"scenario": "k5", "interface": "shortlist"}
    env = gymnasium.make(ENV_ID, **options) if joint else PairVecEnv(2, **options)
    PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1).learn(8).save(tmp_path / "model")
    policy = from_sb3(PPO.load(tmp_path / "model"), deterministic=False)
    assert evaluate(policy, "k5", 2).marks == ("centralized",) * joint + ("shortlist",)


@pytest.mark.parametrize(
    ("kind", "samples"), [("shared", True), ("indexed", True), ("joint", False), ("DQN", False)]
)
def test_by_default_only_a_shared_stochastic_model_samples(kind, samples):
    from stable_baselines3 import DQN, PPO

    from cv2x_env.adapters.sb3 import PairVecEnv

    env = PairVecEnv(1, "k5", pair_index=kind == "indexed")
    if kind == "DQN":
        model = DQN("MlpPolicy", env, buffer_size=10)
        model.exploration_rate = 1.0
    else:
        env = gymnasium.make(ENV_ID, scenario="k5") if kind == "joint" else env
        model = PPO("MlpPolicy", env, batch_size=4)
    observations, info = BatchEnv(8, "k5").reset(0)
    policies = from_sb3(model), from_sb3(model, deterministic=True)
    default, greedy = (policy(observations, info["action_mask"]) for policy in policies)
    assert (default != greedy).any() == samples


def test_a_model_that_supersuit_trained_is_told_the_way_out():
    import supersuit

    agents = supersuit.pettingzoo_env_to_vec_env_v1(parallel_env("k5"))
    env = supersuit.concat_vec_envs_v1(agents, 1, base_class="stable_baselines3")
    from stable_baselines3 import PPO

    with pytest.raises(ValueError, match=r"through SuperSuit.*PairVecEnv"):
        from_sb3(PPO("MlpPolicy", env, batch_size=5))


def test_a_loaded_model_needs_its_statistics_also_where_they_do_not_show(tmp_path):
    from stable_baselines3.common.vec_env import VecNormalize

    from cv2x_env.adapters.sb3 import PairVecEnv

    env = VecNormalize(PairVecEnv(1, interface="shortlist"), clip_obs=5)
    model = small_ppo(env)
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="vec_normalize="):
        from_sb3(type(model).load(tmp_path / "model"))


def test_one_controllers_model_declares_where_it_trained():
    class Halved(BatchWrapper):
        def observation(self, observations, info):
            return observations / 2

    env = gymnasium.make(ENV_ID, scenario=Halved(BatchEnv(1, "k5", reward="score")))
    policy = from_sb3(small_ppo(env))
    assert (policy.reward, policy.training_steps) == ("score", 20)
    with pytest.raises(ValueError, match="trained in the wrapper 'Halved'"):
        evaluate(policy, "k5", 2)


def test_one_controllers_model_is_refused_where_its_actions_mean_other_powers(tmp_path):
    model = small_ppo(gymnasium.make(ENV_ID, scenario="k5"))
    model.save(tmp_path / "model")
    for one in (model, type(model).load(tmp_path / "model")):
        evaluate(from_sb3(one), "k5", 2)
        with pytest.raises(ValueError, match="max_power_dbm"):
            evaluate(from_sb3(one), BatchEnv(1, "k5", max_power_dbm=10), 2)


def test_a_model_that_samples_gets_the_same_figures_twice_and_leaves_training_its_draws():
    import torch

    from cv2x_env.adapters.sb3 import PairVecEnv

    model = small_ppo(PairVecEnv(1, "k5"))
    policy, before = from_sb3(model, deterministic=False), torch.get_rng_state()
    first = evaluate(policy, "k5", 20)
    assert torch.equal(torch.get_rng_state(), before)
    torch.rand(1)
    np.testing.assert_equal(evaluate(policy, "k5", 20).per_episode, first.per_episode)
    known = policy.training_id
    model.learn(1)
    assert policy.trained_on == "k5" and policy.training_id != known


def test_a_saved_model_keeps_the_meaning_of_its_nr_actions(tmp_path):
    from cv2x_env.adapters.sb3 import PairVecEnv

    home = SMALL_WORLDS["CV2X-NRSidelink-v0"]
    model = small_ppo(PairVecEnv(1, home))
    model.save(tmp_path / "model")
    policy = from_sb3(type(model).load(tmp_path / "model"), deterministic=False)
    there = home.replace(transmission_choices=(3, 2, 1), power_choices_dbm=(11, 17, 23))
    np.testing.assert_equal(*(evaluate(policy, one, 2).per_episode for one in (there, home)))


class Counts(BatchWrapper):
    """It learns how often it has been called, and shows that."""

    def __init__(self, env, scale=1.0):
        super().__init__(env)
        self.calls = 0
        self.scale = scale

    def observation(self, observations, info):
        self.calls += 1
        FIRST_SEEN.setdefault("state", (self.calls, self.scale))
        return observations


FIRST_SEEN = {}


@pytest.mark.parametrize("is_shared", [True, False], ids=["shared", "one controller"])
def test_a_model_keeps_its_wrappers_and_what_they_learnt(tmp_path, is_shared):
    from cv2x_env.adapters.sb3 import PairVecEnv

    def make():
        wrapped = Counts(BatchEnv(1, "k5"))
        return PairVecEnv(1, wrapped) if is_shared else gymnasium.make(ENV_ID, scenario=wrapped)

    model = small_ppo(make())
    model.save(path := tmp_path / "model")
    untrained = make()
    untrained.reset()
    for one in (model, *(type(model).load(path, env) for env in (None, make(), untrained))):
        with pytest.raises(ValueError, match="trained in the wrapper 'Counts'"):
            evaluate(from_sb3(one), "k5", 2)
        FIRST_SEEN.clear()
        evaluate(from_sb3(one), Counts(BatchEnv(1, "k5"), scale=2.0), 2)
        # The count covers training's steps and resets, and this one.
        assert FIRST_SEEN["state"] == (20 + 3 + 1, 2.0)


def test_a_model_whose_wrappers_state_is_lost_is_refused(tmp_path):
    from stable_baselines3.common.vec_env import DummyVecEnv

    from cv2x_env.adapters.sb3 import PairVecEnv

    wrapped = Counts(BatchEnv(1, "k5"))
    model = small_ppo(PairVecEnv(wrapped))
    wrapped.source = iter(())
    with pytest.raises(ValueError, match=r"Counts\.source would be lost"):
        from_sb3(model)
    env = DummyVecEnv([lambda: gymnasium.make(ENV_ID, scenario=Counts(BatchEnv(1, "k5")))])
    # SubprocVecEnv gets such a copy from a worker.
    env.action_space = copy.deepcopy(env.action_space)
    model = small_ppo(env)
    assert from_sb3(model).wrapper_state == {"Counts 0": {"calls": 23}}
    model.save(tmp_path / "model")
    with pytest.raises(ValueError, match="Counts in other processes"):
        from_sb3(type(model).load(tmp_path / "model"))


def test_naming_the_default_levels_changes_no_meaning():
    from cv2x_env.adapters.sb3 import PairVecEnv

    model = small_ppo(PairVecEnv(1, Manhattan()))
    evaluate(from_sb3(model), Manhattan(power_levels_dbm=(23, 15, 5, -100)), 1)
    other = Manhattan(power_levels_dbm=(20, 15, 5, -100))
    with pytest.raises(ValueError, match=r"was \(23.0, 15.0, 5.0, -100.0\) and is \(20.0, "):
        evaluate(from_sb3(model), other, 1)
    model.observation_space.meaning["facts"]["power_levels_dbm"] = None
    evaluate(from_sb3(model), Manhattan(), 1)
    with pytest.raises(ValueError, match="power_levels_dbm was None"):
        evaluate(from_sb3(model), other, 1)
