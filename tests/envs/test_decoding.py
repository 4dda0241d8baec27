"""`decode_observation`, against the physical values in each simulator's snapshot."""

import numpy as np
import pytest

from cv2x_env import TASKS, BatchEnv, Manhattan, Platoons, decode_observation

ENVS = np.arange(2)[:, None]


def in_db(linear):
    return 10 * np.log10(linear)


def after_steps(scenario, steps=3):
    """The decoded observations, the snapshot and the last info after some random steps."""
    env = BatchEnv(2, scenario)
    env.reset(5)
    env.action_space.seed(0)
    for _ in range(steps):
        actions = [[env.action_space.sample() for _ in range(env.num_agents)] for _ in range(2)]
        observations, *_, info = env.step(actions)
    return decode_observation(scenario, observations), env.snapshot(), info


def grid_interference_dbm(scenario, view):
    heard_mw = np.full((*view.rb.shape, scenario.rb_count), 10 ** (scenario.noise_dbm / 10))
    for env, link in np.ndindex(view.rb.shape):
        receiver = view.receiver[env, link]
        gains = view.gain[env, receiver, :, None] * view.fading[env, receiver]
        for rb in range(scenario.ivue_count):
            heard_mw[env, link, rb] += 10 ** (scenario.ivue_power_dbm / 10) * gains[rb, rb]
        for other, rb in enumerate(view.rb[env]):
            if other != link and view.load_bits[env, other] > 0:
                sender = view.sender[env, other]
                heard_mw[env, link, rb] += view.power_mw[env, other] * gains[sender, rb]
    return in_db(heard_mw)


@pytest.mark.parametrize("observation", ["full", "per-rb"])
def test_the_grid(observation):
    scenario = Manhattan(observation=observation, num_vehicles=8, num_rbs=3, num_neighbours=2)
    seen, view, _ = after_steps(scenario)
    close = {"abs": 0.01}
    assert seen.interference_dbm == pytest.approx(grid_interference_dbm(scenario, view), **close)
    assert seen.load_bits == pytest.approx(view.load_bits, **close)
    assert (seen.time_left_ms == 97).all()
    base_loss_db = view.loss_db[ENVS, -1, view.sender]
    base_fading_db = in_db(view.fading[ENVS, -1, view.sender])
    if observation == "full":
        assert seen.base_station_loss_db == pytest.approx(base_loss_db, **close)
        assert seen.base_station_fading_db == pytest.approx(base_fading_db, **close)
        assert seen.loss_db == pytest.approx(view.loss_db[ENVS, view.receiver], **close)
        assert seen.fading_db == pytest.approx(in_db(view.fading[ENVS, view.receiver]), **close)
        return
    own = ENVS, view.receiver, view.sender
    loss_db = view.loss_db[own][..., None] - in_db(view.fading[own])
    assert seen.loss_db == pytest.approx(loss_db, **close)
    base_loss_db = base_loss_db[..., None] - base_fading_db
    assert seen.base_station_loss_db == pytest.approx(base_loss_db, **close)
    # The other link of an agent's own vehicle is always among its neighbours.
    twin = np.arange(16) ^ 1
    sends = (view.power_mw > 0) & (view.load_bits > 0)
    assert seen.used_by_neighbours[ENVS, twin, view.rb][sends].all()
    assert not seen.used_by_neighbours.all()


def test_the_platoons():
    scenario = Platoons(num_platoons=3, platoon_size=3, num_rbs=4)
    seen, view, info = after_steps(scenario)
    close = {"abs": 0.01}
    assert seen.base_station_loss_db == pytest.approx(view.loss_db[:, -1], **close)
    assert seen.base_station_fading_db == pytest.approx(in_db(view.fading[:, -1]), **close)
    for leader in range(3):
        followers = slice(3 + 2 * leader, 5 + 2 * leader)
        assert seen.loss_db[:, leader] == pytest.approx(view.loss_db[:, followers, leader], **close)
        fading_db = in_db(view.fading[:, followers, leader])
        assert seen.fading_db[:, leader] == pytest.approx(fading_db, **close)
    assert seen.load_bits == pytest.approx(view.load_bits, **close)
    assert (seen.age_ms == info["age_ms"]).all()
    alone = (view.rb[:, :, None] == view.rb[:, None]).sum(axis=2) == 1
    assert alone.any() and (seen.interference_dbm[~alone] > scenario.noise_dbm).all()
    assert seen.interference_dbm[alone] == pytest.approx(scenario.noise_dbm, **close)


@pytest.mark.parametrize(
    ("task", "field"),
    [("k5", "load_bits"), ("sidelink-100", "heard_dbm"), ("nr-periodic", "channel_busy_ratio")],
)
def test_the_other_environments_get_their_own_fields(task, field):
    """Their values are checked in their own tests, which call the same functions."""
    scenario = TASKS[task].scenario
    assert field in decode_observation(scenario, np.zeros(scenario.observation_size))._fields


@pytest.mark.parametrize("scenario", [Manhattan(), Manhattan(observation="per-rb"), Platoons()])
def test_one_observation_is_decoded_as_in_a_batch_and_a_wrong_one_is_refused(scenario):
    observations = BatchEnv(2, scenario).reset(0)[0]
    one = decode_observation(scenario, observations[1, 2])
    for single, batch in zip(one, decode_observation(scenario, observations), strict=True):
        # NumPy 1 computes a single float32 in double precision.
        np.testing.assert_allclose(single, batch[1, 2], rtol=1e-6)
    with pytest.raises(ValueError, match=f"has {scenario.observation_size} values"):
        decode_observation(scenario, observations[..., 1:])
    with pytest.raises(ValueError, match="built-in environment's settings"):
        decode_observation("manhattan-4", observations)
