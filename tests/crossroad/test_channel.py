"""Path loss, LOS states, shadowing and fading against their stated laws."""

import numpy as np
import oracle
import pytest
from helpers import NO_SHADOWING, wait
from scipy import stats

from cv2x_env import BatchEnv, Scenario, encode_action

path_loss_db = np.vectorize(oracle.path_loss_db)


def drop(worlds, **settings):
    env = BatchEnv(worlds, **settings)
    env.reset(0)
    return env


def shadowing_db(view, kind):
    columns = slice(-1, None) if kind == "v2i" else slice(-1)
    los, length_m = view.los[..., columns], oracle.link_lengths_m(view)[..., columns]
    return -10 * np.log10(view.gain[..., columns]) - path_loss_db(kind, los, length_m), los


@pytest.mark.parametrize("kind", ["v2v", "v2i"])
def test_loss_is_table_one(kind):
    rest_db, los = shadowing_db(drop(200, v2i_los="umi", **NO_SHADOWING).snapshot(), kind)
    assert los.any() and not los.all()
    assert np.abs(rest_db).max() < 1e-3


@pytest.mark.parametrize(("los", "published_db"), [(True, 84.89), (False, 110.06)])
def test_v2v_loss_at_5_ghz_and_100_m_matches_ns3(los, published_db):
    view = drop(2000, carrier_ghz=5, **NO_SHADOWING).snapshot()
    at_100_m = (abs(oracle.link_lengths_m(view) - 100) < 0.1) & (view.los == los)
    loss_db = -10 * np.log10(view.gain[..., :-1][at_100_m[..., :-1]])
    assert len(loss_db) > 3
    np.testing.assert_allclose(loss_db, published_db, atol=0.05)


@pytest.mark.parametrize("after_ms", [0, 400])
@pytest.mark.parametrize(("kind", "sigmas_db"), [("v2v", (3, 4)), ("v2i", (4, 8.2))])
def test_shadowing_is_log_normal(kind, sigmas_db, after_ms):
    env = drop(400, v2i_los="umi", world="persistent", update_period_ms=20, speed_kmh=180)
    wait(env, after_ms)
    values_db, los = shadowing_db(env.snapshot(), kind)
    for state, sigma_db in zip((True, False), sigmas_db, strict=True):
        assert stats.kstest(values_db[los == state] / sigma_db, "norm").pvalue > 1e-3


def test_shadowing_and_states_decorrelate_with_distance():
    env = drop(600, world="persistent")
    before = env.snapshot()
    wait(env, 99)
    np.testing.assert_array_equal(env.snapshot().gain, before.gain)
    wait(env, 1)
    after = env.snapshot()
    transmitters, ivues, receivers = (
        abs(getattr(after, name) - getattr(before, name)).max(axis=-1) < 1.01
        for name in ("transmitter_positions_m", "ivue_positions_m", "receiver_positions_m")
    )
    receivers_and_base_station = np.pad(receivers, ((0, 0), (0, 1)), constant_values=True)
    same_ends = np.hstack([transmitters, ivues])[:, :, None] & receivers_and_base_station[:, None]
    for kind, state, expected in (
        ("v2v", True, np.exp(-2 / 10)),  # Both ends have moved 1 m.
        ("v2v", False, np.exp(-2 / 13)),
        ("v2i", True, np.exp(-1 / 10)),
    ):
        (old, old_los), (new, new_los) = shadowing_db(before, kind), shadowing_db(after, kind)
        kept = same_ends[..., -1:] if kind == "v2i" else same_ends[..., :-1]
        kept = kept & (old_los == state) & (new_los == state)
        assert np.corrcoef(old[kept], new[kept])[0, 1] == pytest.approx(expected, abs=0.015)
    was_los = (same_ends & before.los)[..., :-1]
    assert 0.85 < after.los[..., :-1][was_los].mean() < 0.95


def assert_frequency(events, probability):
    """Within four standard deviations, in each quarter of the probabilities."""
    for part in np.array_split(np.argsort(probability), 4):
        p = probability[part]
        assert abs(events[part].sum() - p.sum()) <= 4 * np.sqrt((p * (1 - p)).sum())


def test_los_probabilities():
    view = drop(1000, v2i_los="umi").snapshot()
    senders = np.concatenate([view.transmitter_positions_m, view.ivue_positions_m], axis=1)
    ends = (senders[:, :, None], view.receiver_positions_m[:, None])
    outside_junction = (abs(ends[0]).max(-1) > 7) & (abs(ends[1]).max(-1) > 7)
    same_street = abs(ends[0]).argmax(-1) == abs(ends[1]).argmax(-1)
    los, length_m = view.los[..., :-1], oracle.link_lengths_m(view)[..., :-1]
    assert not los[outside_junction & ~same_street].any()
    along = outside_junction & same_street
    assert_frequency(los[along], np.minimum(1, 1.05 * np.exp(-0.0114 * length_m[along])))

    ground_m = np.linalg.norm(senders, axis=-1).ravel()
    umi = np.minimum(18 / ground_m, 1) * (1 - np.exp(-ground_m / 36)) + np.exp(-ground_m / 36)
    assert_frequency(view.los[..., -1].ravel(), umi.clip(0, 1))
    assert drop(50).snapshot().los[..., -1].all()


def test_a_link_held_at_gamma_eff_is_in_outage_one_percent_of_the_time():
    assert 10 * np.log10(Scenario().effective_threshold) == pytest.approx(22.98, abs=0.01)
    # A flat loss of 137 - 22.98 dB holds every link at gamma_eff.
    flat = {f"v2v_{state}_loss_per_decade_db": 0 for state in ("los", "nlos")}
    flat |= {f"v2v_{state}_loss_at_1m_db": 137 - 22.98 for state in ("los", "nlos")}
    env = drop(4000, num_pairs=5, message_bytes=10**5, **flat, **NO_SHADOWING)
    actions = np.tile(encode_action(env.scenario, np.arange(5, 10), 0, 3), (4000, 1))
    sinr = np.array([env.step(actions)[4]["sinr"] for _ in range(10)])
    assert (sinr <= 10**0.3).mean() == pytest.approx(0.01, abs=0.0008)
    assert stats.kstest(sinr.ravel() / 10**2.298, "expon").pvalue > 1e-3
    assert abs(np.corrcoef(sinr[:-1].ravel(), sinr[1:].ravel())[0, 1]) < 0.01


def test_fading_differs_between_rbs_and_ignores_what_others_do():
    def sinr(rb, others):
        actions = np.full((3000, 10), others)
        actions[:, 4] = rb * 8 + 3
        env = drop(3000)
        return env.step(actions)[4]["sinr"][:, 4] / env.snapshot().gain[:, 4, 4]

    np.testing.assert_array_equal(sinr(9, others=0), sinr(9, others=5 * 8 + 3))
    assert abs(np.corrcoef(sinr(9, 0), sinr(8, 0))[0, 1]) < 0.06


@pytest.mark.parametrize("settings", [{"num_pairs": 40}, {"v2i_los": "umi"}])
def test_observed_powers_and_gains_do_not_clip(settings):
    env = drop(500, **settings)
    observations = env.step(np.full((500, env.num_agents), 3))[0]
    in_db = observations[..., [*range(20), 30, 31]]
    assert in_db.min() > 0 and in_db.max() < 1
