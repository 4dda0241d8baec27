"""Our TorchRL environment beside TorchRL's own wrapper, and its policies in `evaluate`."""

import numpy as np
import pytest
import torch
from helpers import SMALL_WORLDS

from cv2x_env import ENV_ID, BatchEnv, BatchWrapper, evaluate, parallel_env, training_seed
from cv2x_env.core.seeds import consecutive

pytestmark = pytest.mark.integration


@pytest.fixture
def make():
    from cv2x_env.adapters.torchrl import TorchEnv

    return TorchEnv


@pytest.mark.parametrize("scenario", SMALL_WORLDS.values(), ids=SMALL_WORLDS)
def test_specs_and_random_rollouts_in_every_environment(make, scenario):
    from torchrl.envs import check_env_specs

    check_env_specs(env := make(2, scenario))
    group = env.rollout(2 * scenario.max_cycles, break_when_any_done=False)[env.group]
    if not scenario.action_space().shape:
        assert group["action_mask"].gather(-1, group["action"][..., None]).all()


def test_an_episode_equals_pettingzoo_wrappers(make):
    from torchrl.envs import PettingZooWrapper

    ours = make(1, num_pairs=3)
    theirs = PettingZooWrapper(parallel_env(num_pairs=3), use_mask=True, return_state=True)
    assert ours.group_map == theirs.group_map
    mine, reference = ours.reset(seed=5), theirs.reset(seed=training_seed(5))
    for step in range(10):
        actions = torch.tensor([43, 51, 59]) * (mine["pair", "action_mask"][0, :, 43])
        mine = ours.step(mine.set(("pair", "action"), actions[None]))["next"]
        reference = theirs.step(reference.set(("pair", "action"), actions))["next"]
        keys = ["observation", "reward", "done", "terminated", "truncated"]
        keys += ["action_mask"] * (step < 9)  # After the end, TorchRL's wrapper drops the masks.
        for key in (*(("pair", key) for key in keys), ("pair", "info", "sinr"), "state", "done"):
            np.testing.assert_allclose(mine[key][0].ravel(), reference[key].ravel(), rtol=1e-6)
        assert mine["truncated"].item() == (step == 9)


def test_every_way_to_seed_agrees(make):
    env = make(2)
    env.set_seed(3)
    first, again, other = env.reset(), env.reset(seed=3), env.reset(seed=4)
    assert torch.equal(first["state"], again["state"])
    assert not torch.equal(first["state"], other["state"])


def greedy(*inputs):
    from tensordict.nn import TensorDictModule

    return TensorDictModule(lambda seen, *_: seen.argmax(-1), list(inputs), [("pair", "action")])


def test_a_policy_gets_its_transforms_or_is_refused(make):
    from torchrl.envs import CatFrames, ObservationNorm, TransformedEnv

    from cv2x_env.adapters.torchrl import from_torchrl

    key = ("pair", "observation")
    env = TransformedEnv(make(4), ObservationNorm(0.0, -torch.arange(1.0, 35), in_keys=[key]))
    expected = greedy(key)(env.reset(seed=0))["pair", "action"]
    observations, info = BatchEnv(4).reset(training_seed(0), consecutive())
    found = from_torchrl(greedy(key), env=env)(observations, info["action_mask"])
    np.testing.assert_array_equal(found, expected)
    assert (from_torchrl(greedy(key))(observations, info["action_mask"]) != found).any()
    with pytest.raises(ValueError, match="CatFrames keeps a state"):
        from_torchrl(greedy(key), env=TransformedEnv(make(1), CatFrames(2, -1, in_keys=[key])))
    with pytest.raises(ValueError, match="reads 'weather'"):
        from_torchrl(greedy(key, "weather"))


def test_a_recurrent_policy_acts_as_in_torchrls_own_rollout(make):
    from tensordict.nn import TensorDictModule
    from torchrl.data import Composite, Unbounded
    from torchrl.envs import Compose, InitTracker, TensorDictPrimer, TransformedEnv

    from cv2x_env.adapters.torchrl import from_torchrl

    torch.manual_seed(0)
    base, hidden = make(3, "k5", interface="shortlist"), ("pair", "hidden")
    cell = torch.nn.GRUCell(base.worlds.observation_space.shape[0], 19)

    def act(seen, allowed, state, is_init):
        assert is_init.all() == (state == 0).all()
        state = cell(seen.flatten(0, 1), state.flatten(0, 1)).unflatten(0, seen.shape[:2])
        return state.masked_fill(~allowed, -9).argmax(-1), state

    reads = [("pair", "observation"), ("pair", "action_mask"), hidden, "is_init"]
    module = TensorDictModule(act, reads, [("pair", "action"), ("next", *hidden)])
    primer = Composite(pair=Composite(hidden=Unbounded((3, 5, 19)), shape=(3, 5)), shape=(3,))
    env = TransformedEnv(base, Compose(InitTracker(), TensorDictPrimer(primer, reset_key="_reset")))
    env.set_seed(0)
    with torch.no_grad():
        expected = env.rollout(10, module)["pair", "action"].numpy()
    policy = from_torchrl(module, env=env)
    batch = BatchEnv(3, "k5", interface=policy.interface)
    for _ in range(2):
        (observations, info), _ = batch.reset(training_seed(0), consecutive()), policy.reset()
        for step in range(10):
            actions = policy(observations, info["action_mask"])
            np.testing.assert_array_equal(actions, expected[:, step])
            observations, *_, info = batch.step(actions)


def test_the_state_is_made_only_on_request(make):
    sizes = [
        make(1, "dense", state=kind).reset().get("state", None)
        for kind in ("full", "compact", None)
    ]
    assert [None if x is None else x.shape[1] for x in sizes] == [810, 110, None]


def test_by_default_a_shared_stochastic_policy_samples():
    from tensordict.nn import TensorDictModule
    from torchrl.modules import ProbabilisticActor

    from cv2x_env.adapters.torchrl import from_torchrl

    logits = ("pair", "logits")
    scores = TensorDictModule(torch.nn.Linear(34, 80), [("pair", "observation")], [logits])
    actor = ProbabilisticActor(
        scores,
        {"logits": logits},
        [("pair", "action")],
        distribution_class=torch.distributions.Categorical,
    )
    observations, info = BatchEnv(8, "k5").reset(0)
    found = []
    for options in ({}, {"deterministic": False}, {"deterministic": True}):
        torch.manual_seed(0)
        policy = from_torchrl(actor, **options)
        found.append(policy(observations, info["action_mask"]).tolist())
    assert found[0] == found[1] != found[2]


def test_a_policy_takes_the_index_from_its_env(make):
    from cv2x_env.adapters.torchrl import from_torchrl

    env = make(2, "k5", pair_index=True, reward="local")
    policy = from_torchrl(greedy(("pair", "observation")), env=env)
    actions = policy(np.zeros((1, 5, 34), np.float32), np.ones((1, 5, 80), np.int8))
    assert actions.tolist() == [[34, 35, 36, 37, 38]]
    assert policy.reward == "local" and evaluate(policy, "k5", 1).per_episode


@pytest.mark.parametrize("skip", [1, 2])
def test_torchrls_gym_env_opens_our_ids(skip):
    from torchrl.envs import GymEnv

    env = GymEnv(ENV_ID, categorical_action_encoding=True, frame_skip=skip)
    assert len(env.rollout(20)) == 10 // skip


def test_a_policy_keeps_what_its_wrappers_learnt(make):
    from cv2x_env.adapters.torchrl import from_torchrl

    class Counts(BatchWrapper):
        calls = 0

        def observation(self, observations, info):
            self.calls += 1
            return observations

    env = make(2, Counts(BatchEnv(1, "k5")))
    env.rollout(3)
    policy = from_torchrl(env.rand_action, env=env)
    assert policy.needs_wrappers == ("Counts",)
    assert policy.wrapper_state == {"Counts 0": {"calls": 4}}
