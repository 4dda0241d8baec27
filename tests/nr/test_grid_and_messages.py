"""Block sizes, emission and traffic against the standard's numbers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cv2x_env import NRSidelink
from cv2x_env.worlds.nrsidelink.grid import block_bits
from cv2x_env.worlds.nrsidelink.messages import SOURCE, Sources
from cv2x_env.worlds.nrsidelink.spaces import decode_action, encode_action


@pytest.mark.parametrize(
    ("mcs", "sizes"),
    {
        4: [60, 157, 253, 341, 437],
        7: [111, 269, 437, 592, 752],
        11: [149, 388, 608, 848, 1089],
        13: [201, 496, 800, 1089, 1409],
        16: [277, 672, 1089, 1473, 1889],
        21: [388, 944, 1505, 2112, 2625],
    }.items(),
)
def test_bytes_in_one_to_five_subchannels(mcs, sizes):
    assert [NRSidelink().packet_bytes(count, mcs) for count in range(1, 6)] == sizes


@given(st.integers(0, 30_000), st.integers(0, 28))
def test_a_block_is_whole_bytes_and_grows_with_its_elements(elements, mcs):
    assert block_bits(elements, mcs) % 8 == 0
    assert block_bits(elements, mcs) <= block_bits(elements + 126, mcs)


def test_grid_noise_threshold_and_emission():
    sizes = [NRSidelink(subcarrier_khz=khz).num_subchannels for khz in (15, 30, 60)]
    assert sizes == [10, 5, 2]
    scenario = NRSidelink(subcarrier_khz=15, dmrs_symbols=4)
    assert scenario.subchannel_noise_dbm == pytest.approx(-174 + 9 + 62.55, abs=0.01)
    assert scenario.threshold_db(10, 21) == pytest.approx(25.57, abs=0.01)
    leaked = scenario.emission[1, [2, 4, 6, 8], 2, :2].mean(axis=1)
    np.testing.assert_allclose(10 * np.log10(leaked), [-23.2, -28.2, -32.1, -25.5], atol=0.05)


def test_the_standards_emission_by_hand():
    """16QAM on RBs 0 to 9 of 106. The general term is at least -25 - 10.25 dB, from the 30th RB."""
    scenario = NRSidelink(subcarrier_khz=15, in_band_emission=True, emission_mask="standard")
    high, middle, low = scenario.emission[[1, 4, 7], 0, 1]
    floor = 10**-2.5 * 10 / 106
    beside = np.mean(0.125**2 * 10 ** (-0.3 - 0.05 * np.arange(10)))
    assert high[[0, 1, 4, 7]] == pytest.approx([1, beside, 1e-3, 1e-3])
    for shares, image_db, carrier_dbc in ((high, -28, -28), (middle, -25, -25), (low, -25, -20)):
        # The carrier leaks on RBs 52 and 53, relative to the power of ten RBs.
        carrier = floor + 10 * 10 ** (carrier_dbc / 10)
        image = floor + 10 ** (image_db / 10)  # The image falls on RBs 96 to 105.
        assert shares[5] == pytest.approx(0.2 * carrier + 0.8 * 1e-3)
        assert shares[9] == pytest.approx(0.4 * image + 0.6 * 1e-3)


@given(
    st.floats(-20, 50), st.sampled_from([0, 7, 11, 21, 28]), st.sampled_from(["bler", "threshold"])
)
def test_a_higher_mcs_never_needs_a_lower_sinr(threshold_db, mcs, decoding):
    scenario = NRSidelink(
        sinr_threshold_db=threshold_db, mcs=mcs, decoding=decoding, message_bytes=50
    )
    for rbs in (12, 25, 50):
        needed_db = [scenario.needed_sinr_db(rbs, one) for one in sorted(scenario.choices.mcs)]
        assert needed_db == sorted(needed_db) and scenario.needed_sinr_db(rbs, mcs) == threshold_db


def test_other_thresholds_move_only_if_they_must_and_the_user_is_told():
    """MCS 4, 11 and 18 usually need -2.7, 3.3 and 8.8 dB."""
    for given_db, expected_db in ((5, [-2.7, 5, 8.8]), (20, [14, 20, 25.5]), (-4, [-10, -4, 1.5])):
        scenario = NRSidelink(decoding="bler", sinr_threshold_db=given_db)
        assert [scenario.needed_sinr_db(20, x) for x in (4, 11, 18)] == pytest.approx(expected_db)
        assert any("easier" in words for words in scenario.concerns()) == (given_db != 5)
    assert "control message" in "".join(
        NRSidelink(mcs=0, sinr_threshold_db=-3, message_bytes=50).concerns()
    )


def arrivals(messages, steps, positions_m=lambda step: np.zeros((2, 200))):
    maker, rng = Sources(messages, None, 3000, 0.25, 2, 0.0), np.random.default_rng(0)
    count = positions_m(0).shape[1]
    sources = np.zeros(count, SOURCE)
    maker.start(sources, np.arange(count), positions_m(0), 0, rng)
    made = np.concatenate(
        [maker.arrivals(sources, positions_m(s), 100 * s, rng) for s in range(steps)]
    )
    own = [made[made["agent"] == agent] for agent in range(count)]
    return made, own, [np.diff(one["slot"]) / 2 for one in own]


def test_the_traffic_models_of_tr_37_885():
    made, own, gaps_ms = arrivals("periodic-1", 10)
    assert set(np.concatenate(gaps_ms)) == {100}
    assert all(sorted(one["bytes"][:5]) == [190, 190, 190, 190, 300] for one in own)
    assert len({one["bytes"].argmax() for one in own}) == 5
    assert made["is_urgent"].mean() == pytest.approx(0.25, abs=0.03)

    made, _, gaps_ms = arrivals("periodic-2", 3)
    assert set(np.concatenate(gaps_ms)) == {10} and set(made["bytes"]) == {800, 1200}
    assert (made["bytes"] == 1200).mean() == pytest.approx(0.2, abs=0.02)

    made, _, gaps_ms = arrivals("aperiodic-1", 100)
    gaps_ms = np.concatenate(gaps_ms)
    assert (gaps_ms.min(), gaps_ms.mean(), gaps_ms.std()) == pytest.approx((50, 100, 50), abs=1.5)
    assert set(made["bytes"]) == set(range(200, 2001, 200))


def test_cams_follow_their_triggers():
    def positions_m(step):
        """Parked; at 70 km/h; at 9 m/s; slowly round a bend of 50 degrees a second; stopping."""
        angle = np.radians(5) * step
        x_m = [0, 1.944 * step, 0.9 * step, np.cos(angle), 1.944 * min(step, 9)]
        return np.array([x_m, [0, 0, 0, np.sin(angle), 0]])

    parked, fast, slow, turning, stopping = arrivals("cam", 40, positions_m)[2]
    assert set(parked) == {1000} and set(fast) == {300} and set(slow) == {500}
    assert set(turning[1:]) == {100}
    assert stopping.tolist() == [300, 300, 300, 100, 100, 100, 100, 1000, 1000]


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"messages": "aperiodic-1"}, "aperiodic-1.*2,000 bytes.*1,089.*mcs"),
        ({"message_bytes": 5000}, "message_bytes"),
        ({"selection_window_ms": 101}, "selection_window_ms"),
        ({"selection_start_slots": 6}, "selection_start_slots"),
        ({"deadline_ms": 1, "transmissions": 3}, "deadline_ms=1"),
        ({"reservation_period_ms": 70}, "reservation_period_ms.*140"),
        ({"subchannel_rbs": 75}, "subchannel_rbs"),
        ({"control_rbs": 12}, "control_rbs"),
        ({"subcarrier_khz": 45}, "subcarrier_khz"),
        ({"rsrp_thresholds_dbm": [-100]}, "rsrp_thresholds_dbm"),
        ({"street_length_m": 200_000, "vehicles_per_km": 200}, "street_length_m"),
        ({"street_length_m": 20_000, "vehicles_per_km": 999, "interference_range_m": 9999}, "GiB"),
    ],
)
def test_the_impossible_is_refused_by_name(settings, named):
    with pytest.raises(ValueError, match=named):
        NRSidelink(**settings)


@pytest.mark.parametrize(
    ("messages", "problem"),
    [
        (lambda rng, n: 1 / 0, "raised ZeroDivisionError"),
        (lambda rng, n: n, "two arrays"),
        (lambda rng, n: (n * 0, n * 0 + 9), "gaps.*outside"),
        (lambda rng, n: (n * 0 + 9, n * np.nan), "sizes.*NaN"),
        (lambda rng, n: (n * 0 + 9, n * 0 + 3001), "3001.*a grant holds"),
    ],
)
def test_a_users_messages_are_checked(messages, problem):
    with pytest.raises(ValueError, match=f"messages <lambda>.*{problem}"):
        arrivals(messages, 1)


def test_action_0_is_the_scenarios_own_and_codes_round_trip():
    scenario = NRSidelink(power_dbm=20, mcs=13, transmissions=2, scheduling="dynamic")
    assert tuple(decode_action(scenario, 0)) == (20, 13, 2, 1, "dynamic")
    every = np.arange(scenario.num_actions)
    assert len(every) == 4 * 4 * 3 * 2 * 3
    assert (encode_action(scenario, **decode_action(scenario, every)._asdict()) == every).all()
    with pytest.raises(ValueError, match="mcs must be one of 13, 4, 11, 18"):
        encode_action(scenario, mcs=5)
