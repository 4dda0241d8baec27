"""Each step of SPS on a hand-built case, and the whole against the published curves."""

import warnings

import numpy as np
import pytest

from cv2x_agents.baselines.sidelink.central import Central
from cv2x_agents.baselines.sidelink.sps import SPS, Blind, sps_nr
from cv2x_agents.studies import sidelink_curves
from cv2x_env import ScenarioWarning, Sidelink, evaluate
from cv2x_env.worlds.sidelink.spaces import KEEP, decode_action

SCENARIO, M = Sidelink(), 400


def row(heard_dbm=-102.0, reserved_dbm=-130.0, own_subframe=99):
    listened = np.arange(M) // 4 != own_subframe
    scaled = [(np.broadcast_to(dbm, M) + 130) / 140 * listened for dbm in (heard_dbm, reserved_dbm)]
    return np.concatenate([*scaled, listened, [own_subframe / 100, 0, 0, 0]], dtype=np.float32)


def candidates(policy, *periods):
    for observation in periods:
        policy(observation[None, None], np.ones((1, 1, SCENARIO.num_actions), np.int8))
    return set(np.flatnonzero(policy.candidates(periods[-1][None], np.array([0]))))


def test_its_own_subframe_is_dropped():
    assert candidates(sps_nr(SCENARIO), row(own_subframe=3)) == set(range(M)) - {12, 13, 14, 15}


def test_only_reservations_above_the_threshold_are_dropped():
    seen = row(reserved_dbm=np.repeat([-90.4, -90.6, -130, -130], 100))
    assert candidates(sps_nr(SCENARIO), seen) == set(range(100, 396))
    keen = Sidelink(sensing_threshold_dbm=-100)
    assert candidates(sps_nr(keen, threshold_dbm=-100), seen) == set(range(200, 396))


@pytest.mark.parametrize(
    ("scenario", "settings", "packet_dbm"),
    [
        (SCENARIO, {}, -79.21),  # 10 RBs are 120 subcarriers, or 20.79 dB.
        (Sidelink(num_subchannels=2), {}, -78.42),  # 12 RBs are 144, or 21.58 dB.
        (SCENARIO, {"packet_rbs": 25}, -75.23),  # 25 RBs are 300, or 24.77 dB.
    ],
)
def test_an_rsrp_threshold_of_minus_100_dbm_by_hand(scenario, settings, packet_dbm):
    count = scenario.num_resources
    seen = np.r_[np.zeros(2 * count), np.ones(count), np.zeros(4)].astype(np.float32)
    seen[count : count + 2] = (packet_dbm + np.array([0.01, -0.01]) + 130) / 140
    policy = sps_nr(scenario, rsrp_threshold_dbm=-100, **settings)
    assert np.flatnonzero(~policy.candidates(seen[None], np.array([0]))).tolist() == [0]


def test_a_threshold_that_can_have_no_effect_is_named():
    with pytest.warns(ScenarioWarning, match="threshold_dbm=-110 .* -90.5 dBm.*rsrp_threshold_dbm"):
        SPS(SCENARIO, threshold_dbm=-110)
    with pytest.warns(ScenarioWarning, match="rsrp_threshold_dbm=-128 .* below -111.3 dBm"):
        sps_nr(SCENARIO, rsrp_threshold_dbm=-128)
    with pytest.warns(ScenarioWarning, match="below -102.0 dBm.*noise"):
        SPS(Sidelink(sensing_threshold_dbm=-120), threshold_dbm=-110)
    with pytest.raises(ValueError, match="packet_rbs needs rsrp_threshold_dbm"):
        SPS(SCENARIO, packet_rbs=10)
    with pytest.warns(ScenarioWarning, match="rsrp_threshold_dbm=0 .* no packet is that strong"):
        assert candidates(sps_nr(SCENARIO, rsrp_threshold_dbm=0), row()) == set(range(396))
    with warnings.catch_warnings(action="error"):
        SPS(SCENARIO, rsrp_threshold_dbm=-110), SPS(SCENARIO, threshold_dbm=-80)
        SPS(Sidelink(sensing_threshold_dbm=-80))


def test_an_rsrp_threshold_needs_the_packets_width_and_no_other_threshold():
    with pytest.raises(ValueError, match="not both"):
        SPS(SCENARIO, threshold_dbm=-80, rsrp_threshold_dbm=-100)
    own_grid = Sidelink(num_subchannels=5, noise_dbm=-102, bler_sinr_db=(0, 9), bler=(1, 0))
    with pytest.raises(ValueError, match="needs packet_rbs"):
        SPS(own_grid, rsrp_threshold_dbm=-100)


def test_the_threshold_rises_by_3_db_until_a_fifth_is_left():
    levels = np.repeat([-130, -89, -85, -84, -60], [40, 39, 10, 11, 300])
    # The threshold has risen to -84.5 dBm.
    assert candidates(sps_nr(SCENARIO), row(reserved_dbm=levels)) == set(range(89))
    assert candidates(sps_nr(SCENARIO, candidate_share=0.1), row(reserved_dbm=levels)) == set(
        range(40)
    )


def test_the_quietest_fifth_by_the_linear_mean_of_a_second_is_kept():
    """One loud period in ten makes a resource louder in mW, though quieter in dB."""
    usual = np.repeat([-102, -95, -70], [80, 80, 240])
    burst = np.repeat([-80, -95, -70], [80, 80, 240])
    assert candidates(SPS(SCENARIO), row(burst), *[row(usual)] * 9) == set(range(80, 160))
    assert candidates(SPS(SCENARIO), row(burst), *[row(usual)] * 10) == set(range(80))


def play(policy, scenario, observation, periods, vehicles):
    rows = np.broadcast_to(observation, (1, vehicles, len(observation)))
    masks = np.ones((1, vehicles, 2), np.int8)
    return decode_action(scenario, [policy(rows, masks)[0] for _ in range(periods)])


def test_the_pick_is_uniform_over_the_candidates():
    picks = play(SPS(SCENARIO), SCENARIO, row(np.repeat([-102, -70], [80, 320])), 100, 400).resource
    counts = np.bincount(picks[picks != KEEP])
    assert len(counts) == 80 and 0.7 < counts.var() / counts.mean() < 1.4


@pytest.mark.parametrize(("rate_hz", "least", "most"), [(10, 5, 15), (20, 10, 30)])
def test_counters_and_the_last_packet(rate_hz, least, most):
    scenario = Sidelink(rate_hz=rate_hz)
    chosen = play(Blind(scenario), scenario, np.zeros(scenario.observation_size), 300, 50)
    moves = chosen.resource != KEEP
    lengths = np.concatenate([np.diff(np.flatnonzero(one)) for one in moves.T])
    assert set(lengths) == set(range(least, most + 1))
    assert np.array_equal(chosen.last[:-1], moves[1:])


def test_the_keep_probability_lengthens_a_reservation():
    moves = play(sps_nr(SCENARIO, keep_probability=0.8), SCENARIO, row(), 600, 100).resource != KEEP
    assert 1 / moves.mean() == pytest.approx(10 / (1 - 0.8), rel=0.08)


@pytest.mark.parametrize(
    "point",
    [
        pytest.param(point, marks=[] if point[0] == 100 else pytest.mark.integration)
        for point in sidelink_curves.PUBLISHED_PDR
    ],
    ids=str,
)
def test_sps_matches_the_published_curves(point):
    error = sidelink_curves.mean_absolute_error(sidelink_curves.measure(point, 2), point)
    assert error <= (0.03 if point[-1] == 4 else 0.06)


def test_sensing_beats_chance_and_a_scheduler_beats_sensing():
    scenario = Sidelink(vehicles_per_km=100, rate_hz=20, max_cycles=80)
    blind, sps, central = (
        evaluate(kind(scenario), scenario, 1).metrics["prr"]["mean"]
        for kind in (Blind, SPS, Central)
    )
    assert blind + 0.05 < sps < central - 0.03
