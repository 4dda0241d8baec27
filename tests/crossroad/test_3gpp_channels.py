"""The 3GPP channels against ns-3's test values and the reports' distributions."""

import numpy as np
import pytest
from helpers import wait
from scipy import stats

from cv2x_env import BatchEnv
from cv2x_env.radio import three_gpp

f32 = np.float32


# The expected losses at 5 GHz are those of ns-3's three-gpp-propagation-loss-model-test-suite.
@pytest.mark.parametrize(
    ("same_street", "highway", "expected_db"),
    [
        (True, False, (68.1913, 84.8913, 101.5913)),
        (True, True, (66.3794, 86.3794, 106.3794)),
        (False, False, (80.0605, 110.0605, 140.0605)),
        (False, True, (80.0605, 110.0605, 140.0605)),
    ],
)
def test_v2v_loss_matches_ns3(same_street, highway, expected_db):
    found = [
        plain(three_gpp.v2v_loss_db)(f32(d), f32(5), same_street, highway) for d in (10, 100, 1000)
    ]
    assert found == pytest.approx(expected_db, abs=0.001)


@pytest.mark.parametrize(
    ("los", "expected_db"),
    [
        (True, (69.8591, 88.4122, 119.3114, 147.2696)),
        (False, (76.7563, 107.9432, 143.1886, 167.8617)),
    ],
)
def test_loss_to_the_base_station_matches_ns3(los, expected_db):
    loss = plain(three_gpp.umi_loss_db)
    found = [
        loss(f32(d), f32(np.hypot(d, 8.5)), f32(5), f32(10), f32(1.5), los)
        for d in (10, 100, 1000, 5000)
    ]
    assert found == pytest.approx(expected_db, abs=0.001)


def plain(inline):
    """Only kernels can call these, so wrap one."""
    import numba

    return numba.njit(lambda *arguments: inline(*arguments))


def links(channel, worlds=500, **settings):
    env = BatchEnv(worlds, channel=channel, carrier_ghz=5.9, **settings)
    env.reset(0)
    return describe(env.snapshot())


def describe(view):
    senders = np.concatenate([view.transmitter_positions_m, view.ivue_positions_m], axis=1)
    ends = np.pad(view.receiver_positions_m, ((0, 0), (0, 1), (0, 0)))
    ground_m = np.linalg.norm(senders[:, :, None] - ends[:, None], axis=-1)
    return ground_m, -10 * np.log10(view.gain), view.los, view.clear


def v2v_rest_db(channel, ground_m, loss_db, clear):
    decades, carrier = np.log10(ground_m.clip(3)), np.log10(5.9)
    street_db = (
        32.4 + 20 * decades + 20 * carrier
        if "highway" in channel
        else 38.77 + 16.7 * decades + 18.2 * carrier
    )
    return loss_db - np.where(clear, street_db, 36.85 + 30 * decades + 18.9 * carrier)


@pytest.mark.parametrize("channel", ["3gpp-urban", "3gpp-highway"])
def test_v2v_states_and_shadowing(channel):
    ground_m, loss_db, los, clear = (values[..., :-1] for values in links(channel))
    rest_db = v2v_rest_db(channel, ground_m, loss_db, clear)
    assert stats.kstest(rest_db[los] / 3, "norm").pvalue > 1e-3
    assert stats.kstest(rest_db[~clear] / 4, "norm").pvalue > 1e-3 and not los[~clear].any()
    d = ground_m[clear]
    chance = 1.05 * np.exp(-0.0114 * d)
    if "highway" in channel:
        chance = np.where(d <= 475, 2.1013e-6 * d**2 - 0.002 * d + 1.0193, 0.54 - 0.001 * (d - 475))
    for part in np.array_split(np.argsort(d), 6):
        p = chance[part].clip(0, 1)
        assert abs(los[clear][part].sum() - p.sum()) <= 4 * np.sqrt((p * (1 - p)).sum())


@pytest.mark.parametrize(
    ("settings", "cases"),
    [
        ({}, [(9, 4.5)]),  # Both antennas are below a car's roof.
        ({"vehicle_height_m": 1.6}, [(5, 4)]),
        ({"vehicle_height_m": 2}, [None]),
        ({"vehicle_height_m": 2, "truck_share": 0.5}, [None, (9, 4.5)]),
    ],
)
def test_blockage_by_vehicles(settings, cases):
    ground_m, loss_db, los, clear = (values[..., :-1] for values in links("3gpp-urban", **settings))
    blocked, rng = clear & ~los, np.random.default_rng(0)
    far_db = np.maximum(0, 15 * np.log10(ground_m[blocked]) - 41)
    drawn = [
        0 * far_db if case is None else np.maximum(0, rng.normal(case[0] + far_db, case[1]))
        for case in cases
    ]
    expected_db = np.choose(rng.integers(len(cases), size=len(far_db)), drawn) + rng.normal(
        0, 3, len(far_db)
    )
    assert far_db.max() > 2
    assert (
        stats.ks_2samp(
            v2v_rest_db("3gpp-urban", ground_m, loss_db, clear)[blocked], expected_db
        ).pvalue
        > 1e-3
    )


def test_a_blocker_stays_while_nothing_moves():
    env = BatchEnv(5, channel="3gpp-urban", speed_kmh=0, world="persistent")
    env.reset(0)
    before = env.snapshot().gain
    wait(env, 100)
    np.testing.assert_array_equal(env.snapshot().gain, before)


@pytest.mark.parametrize(("channel", "distance_m"), [("3gpp-highway", 25), ("3gpp-urban", 10)])
def test_shadowing_decorrelates_over_the_distance_of_its_road(channel, distance_m):
    # Both ends of a link travel 5 m. Those in one direction keep their distance, and their loss.
    road = {"traffic": "highway", "speed_kmh": 180, "receiver": "nearest", "max_cycles": 101}
    env = BatchEnv(600, channel=channel, **road)
    env.reset(0)
    views = [env.snapshot()]
    wait(env, 100)
    views.append(env.snapshot())
    lengths_m = np.array(
        [np.linalg.norm(v.transmitter_positions_m - v.receiver_positions_m, axis=2) for v in views]
    )
    loss_db = np.array([-10 * np.log10(v.gain.diagonal(axis1=1, axis2=2)[:, :10]) for v in views])
    in_sight = np.all([v.los.diagonal(axis1=1, axis2=2)[:, :10] for v in views], axis=0)
    kept = in_sight & (abs(lengths_m[1] - lengths_m[0]) < 0.01)
    correlation = 1 - np.var((loss_db[1] - loss_db[0])[kept]) / (2 * 3**2)
    assert correlation == pytest.approx(np.exp(-10 / distance_m), abs=0.05)


def test_links_to_the_base_station():
    ground_m, loss_db, los, _ = (
        values[..., -1] for values in links("3gpp-urban", 1500, v2i_los="umi", street_length_m=1500)
    )
    decades, carrier, breakpoint_m = (
        np.log10(np.hypot(ground_m, 8.5)),
        np.log10(5.9),
        4 * 9 * 0.5 * 5.9e9 / 3e8,
    )
    beyond_db = 32.4 + 40 * decades + 20 * carrier - 9.5 * np.log10(breakpoint_m**2 + 8.5**2)
    los_db = np.where(ground_m <= breakpoint_m, 32.4 + 21 * decades + 20 * carrier, beyond_db)
    nlos_db = np.maximum(los_db, 22.4 + 35.3 * decades + 21.3 * carrier)
    assert (los & (ground_m > breakpoint_m)).sum() > 200
    assert stats.kstest((loss_db - los_db)[los] / 4, "norm").pvalue > 1e-3
    assert stats.kstest((loss_db - nlos_db)[~los] / 7.82, "norm").pvalue > 1e-3
