"""`parallel_vec_env` beside skrl's wrapper of one environment, and AgileRL's own vector class."""

from functools import partial

import numpy as np
import pytest

from cv2x_env import parallel_env, parallel_vec_env

pytestmark = pytest.mark.integration
SHORT = {"num_pairs": 3, "max_cycles": 10, "interface": "shortlist", "reward": "difference"}


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.parametrize("more", [{"mask_in_observation": True}, {"continuous_power": True}])
def test_skrl_sees_in_each_copy_what_it_sees_in_one_environment(copies, more):
    wrappers = pytest.importorskip("skrl.envs.wrappers.torch")
    import torch
    from skrl.utils.spaces.torch import sample_space

    many = wrappers.wrap_env(parallel_vec_env(copies, **SHORT, **more))
    one = wrappers.wrap_env(parallel_env(**SHORT, **more))
    assert (many.num_envs, many.num_agents, many.state_spaces) == (copies, 3, one.state_spaces)
    assert many.observation_spaces == one.observation_spaces

    def assert_first_copy(batched, single):
        torch.testing.assert_close({agent: x[:1] for agent, x in batched.items()}, single)
        assert all(len(x) == copies for x in batched.values())

    assert_first_copy(many.reset()[0], one.reset()[0])
    for _ in range(12):
        actions = {
            agent: sample_space(space, batch_size=copies, backend="native")
            for agent, space in many.action_spaces.items()
        }
        single = list(one.step({agent: x[:1] for agent, x in actions.items()})[:4])
        if not one.agents:
            single[0] = one.reset()[0]
        for batched, expected in zip(many.step(actions)[:4], single, strict=True):
            assert_first_copy(batched, expected)
        assert_first_copy(many.state(), one.state())


def test_it_plays_as_agilerls_own_vector_environment():
    vector = pytest.importorskip("agilerl.vector")
    from cv2x_env.adapters.agilerl import AgileRLEnv

    ours = AgileRLEnv(2, **SHORT)
    theirs = vector.AsyncPettingZooVecEnv([partial(parallel_env, **SHORT)] * 2, context="spawn")
    assert isinstance(ours, vector.PettingZooVecEnv)
    for name in ("num_envs", "num_agents", "agents", "possible_agents"):
        assert getattr(ours, name) == getattr(theirs, name)
    for name in ("observation_space", "action_space"):
        for method in (name, f"single_{name}"):
            assert getattr(ours, method)("pair_0") == getattr(theirs, method)("pair_0")

    def compared(outcome):
        *arrays, infos = outcome
        return [*map(dict, arrays), {agent: infos[agent]["action_mask"] for agent in ours.agents}]

    try:
        start = ours.reset(5, {"consecutive_seeds": True})
        np.testing.assert_equal(compared(start), compared(theirs.reset(seed=5)))
        for _ in range(25):
            actions = {agent: ours.action_space(agent).sample() for agent in ours.agents}
            np.testing.assert_equal(compared(ours.step(actions)), compared(theirs.step(actions)))
    finally:
        theirs.close()
        ours.close()
