"""Reception against a plain transcription, and the counts that follow from it."""

import numpy as np
import pytest
from helpers import EXAMPLES

from cv2x_agents.baselines.constant import Constant
from cv2x_agents.loading import load_policy
from cv2x_agents.studies import nr_curves
from cv2x_env import TASKS, BatchEnv, NRSidelink, evaluate
from cv2x_env.worlds.nrsidelink.spaces import decode_observation, encode_action
from cv2x_env.worlds.nrsidelink.state import SHADOW_DB

# Nothing is left to chance or moves, and every packet ends in the step in which it began.
STILL = NRSidelink(
    subcarrier_khz=15,
    bandwidth_mhz=10,
    vehicles_per_km=25,
    speed_kmh=0,
    speed_deviation_kmh=0,
    shadowing_db=0,
    warmup_s=0,
    message_bytes=140,
    deadline_ms=12,
    scheduling="dynamic",
    sinr_threshold_db=6,
    mcs_choices=(11, 4),
    reward="difference",
)
NOISE_MW = 10 ** ((-174 + 9) / 10) * 10 * 12 * 15_000


def loss_db(distance_m):
    decades = np.log10(np.maximum(distance_m, 3))
    return np.where(distance_m <= 19.7, 42.4 + 22.7 * decades, 20.06 + 40 * decades)


def transcribe(scenario, sent, gain, needed, absent=None):
    """(sender, receiver): whether each packet arrives. `sent` lists (slot, SCI)."""
    sums, sent = np.zeros(gain.shape), [one for one in sent if one[1]["agent"] != absent]
    for slot, sci in sent:
        others_mw, listens = np.zeros((5, len(gain))), np.ones(len(gain), bool)
        for its_slot, other in sent:
            if its_slot == slot and other["agent"] != sci["agent"]:
                shares = scenario.emission[other["modulation"], other["firsts"][0], other["width"]]
                shares = shares if scenario.in_band_emission else shares == 1
                others_mw += np.outer(shares, other["power_mw"] * gain[other["agent"]])
                listens[other["agent"]] = False
        own_mw, first = sci["power_mw"] * gain[sci["agent"]], sci["firsts"][0]
        has_control = listens & (own_mw >= NOISE_MW + others_mw[first])
        data_mw = others_mw[first : first + sci["width"]].mean(axis=0)
        sums[sci["agent"]] += has_control * own_mw / (NOISE_MW + data_mw)
    return sums >= needed[:, None]


@pytest.mark.parametrize(
    ("emission", "mask", "ring_m"),
    [(False, "wilab", 1200), (True, "wilab", 3000), (True, "standard", 1200)],
)
def test_receptions_and_the_difference_reward_match_a_plain_transcription(emission, mask, ring_m):
    scenario = STILL.replace(in_band_emission=emission, emission_mask=mask, street_length_m=ring_m)
    powers_dbm = (23, 11) if mask == "wilab" else (23, 10, 0, -1)
    scenario = scenario.replace(power_choices_dbm=powers_dbm)
    env, rng = BatchEnv(1, scenario, autoreset=False), np.random.default_rng(0)
    env.reset(1)
    state, count = env.simulator._state, env.num_agents
    offset_m = abs(
        env.snapshot().vehicle_positions_m[0, :, None] - env.snapshot().vehicle_positions_m[0]
    )
    distance_m = np.hypot(np.minimum(offset_m[..., 0], ring_m - offset_m[..., 0]), offset_m[..., 1])
    gain = (
        10 ** ((6 - loss_db(distance_m)) / 10) * (distance_m <= 1250) * ~np.eye(count, dtype=bool)
    )
    in_range, taken_in_all = (distance_m <= 300) & (gain > 0), 0
    state.sources["next_ms"] = rng.integers(6, size=count)  # Crowd the messages into a few slots.
    for step in range(3):
        choices = {"mcs": (11, 4), "transmissions": (1, 2, 3), "power_dbm": powers_dbm}
        chosen = {name: rng.choice(values, count) for name, values in choices.items()}
        observations, rewards, *_, info = env.step(encode_action(scenario, **chosen)[None])
        rows = {slot: slot % state.senders.shape[1] for slot in range(100 * step, 100 * step + 100)}
        sent = [
            (s, sci)
            for s, row in rows.items()
            for sci in state.scis[0, row, : state.senders[0, row]]
        ]
        assert len(sent) == chosen["transmissions"].sum()
        for _, sci in sent:
            assert sci["width"] == (1 if chosen["mcs"][sci["agent"]] == 11 else 2)
            band = {10: 1, 0: 1, -1: 2}.get(chosen["power_dbm"][sci["agent"]], 0)
            assert sci["modulation"] == 3 * band + (chosen["mcs"][sci["agent"]] == 11)
            assert sci["power_mw"] * sci["width"] == pytest.approx(
                10 ** (chosen["power_dbm"][sci["agent"]] / 10)
            )

        # At MCS 4, 140 bytes take 18 RBs: a block of 1,128 bits in 1,797 elements.
        needed = np.where(chosen["mcs"] == 11, 10**0.6, 2 ** (168 / 180 * 1128 / 1797 / 0.4) - 1)
        arrives = transcribe(scenario, sent, gain, needed) & in_range
        assert np.array_equal(info["receivers"][0], in_range.sum(axis=1))
        assert np.array_equal(info["received"][0], arrives.sum(axis=1))
        assert 0.2 < arrives.sum() / in_range.sum() < 0.9
        taken = [
            (transcribe(scenario, sent, gain, needed, a) & in_range & ~arrives).sum()
            for a in range(count)
        ]
        expected = (arrives.sum(axis=1) - taken) * count / in_range.sum()
        np.testing.assert_allclose(rewards[0], expected, atol=1e-5)
        taken_in_all += sum(taken)

        total_mw, listened = np.full((100, 5, count), NOISE_MW), np.ones((100, count), bool)
        for slot, sci in sent:
            shares = scenario.emission[sci["modulation"], sci["firsts"][0], sci["width"]]
            shares = shares if emission else shares == 1
            total_mw[slot % 100] += np.outer(shares, sci["power_mw"] * gain[sci["agent"]])
            listened[slot % 100, sci["agent"]] = False
        busy = ((total_mw > 10**-9.4) * listened[:, None]).sum(axis=(0, 1)) / (
            5 * listened.sum(axis=0)
        )
        seen = decode_observation(scenario, observations[0])
        np.testing.assert_allclose(seen.channel_busy_ratio, busy, atol=1e-5)
        np.testing.assert_allclose(seen.transmissions, chosen["transmissions"], atol=1e-5)
    assert taken_in_all > 50


class Parked:
    """Traffic of two vehicles that stand `distance_m` apart."""

    def __init__(self, distance_m):
        self.distance_m = distance_m

    def drop(self, rng):
        return np.array([[0, 0], [self.distance_m, 0]])

    def move(self, vehicles, seconds, rng):
        return vehicles

    def clear(self, from_m, to_m):
        return np.ones(len(from_m))


def two_vehicles(**settings):
    return NRSidelink(
        traffic=Parked(100), shadowing_db=0, warmup_s=0, message_bytes=100, **settings
    )


def standard_records(scenario):
    policy = load_policy("standard", scenario)
    return evaluate(policy, scenario, 1, anonymous=False, records=True).records


@pytest.mark.filterwarnings("ignore:sinr_threshold_db")
@pytest.mark.parametrize(
    ("margin_db", "copies", "errors"), [(-1.2, 1, 0.62), (-0.2, 1, 0.17), (-3.21, 2, 0.17)]
)
def test_the_block_error_curve_and_combined_copies(margin_db, copies, errors):
    scenario = two_vehicles(decoding="bler", max_cycles=100, transmissions=copies)
    snr_db = 23 + 6 - loss_db(100) - scenario.subchannel_noise_dbm
    scenario = scenario.replace(sinr_threshold_db=snr_db - margin_db)
    result = evaluate(load_policy("standard", scenario), scenario, 10, anonymous=False)
    assert result.metrics["propagation_loss_100m"]["mean"] == pytest.approx(errors, abs=0.035)


@pytest.mark.filterwarnings("ignore:sinr_threshold_db")
def test_ages_gaps_and_latencies_follow_from_the_records():
    scenario = two_vehicles(messages="aperiodic-1", decoding="bler", transmissions=2, max_cycles=50)
    scenario = scenario.replace(sinr_threshold_db=29.5, age_cap_ms=1_000_000)
    result = evaluate(load_policy("uniform", scenario), scenario, 1, anonymous=False, records=True)
    rows, peaks, gaps = result.records, [], []
    assert 0.1 < rows["delivered"].mean() < 0.9 and np.nanmax(rows["latency_ms"]) <= 50
    assert result.per_episode["dropped_share"] == pytest.approx((rows["transmissions"] == 0).mean())
    assert result.per_episode["prr"] == pytest.approx(rows["delivered"].mean())
    for vehicle in range(2):
        got = (rows["vehicle"] == vehicle) & rows["delivered"]
        made_ms, at_ms = rows["arrival_ms"][got], (rows["arrival_ms"] + rows["latency_ms"])[got]
        peaks += (at_ms - np.append(0, made_ms[:-1])).tolist()
        gaps += np.diff(at_ms).tolist()
    assert result.per_episode["peak_age_ms"] == pytest.approx(np.mean(peaks))
    assert result.per_episode["pir_mean_ms"] == pytest.approx(np.mean(gaps))


def test_a_vehicle_knows_its_neighbours_power_and_staleness():
    scenario = two_vehicles(messages=lambda rng, n: (n * 0 + 500, n * 0 + 100), max_cycles=30)
    env = BatchEnv(1, scenario.replace(message_bytes=None), autoreset=False)
    env.reset(0)
    seen = decode_observation(scenario, [env.step([[0, 0]])[0][0, 0] for _ in range(30)][10:])
    # 23 dBm + 6 dB - 100.06 dB over 120 subcarriers is -91.9 dBm, the third level.
    np.testing.assert_allclose(seen.neighbours, [[0, 0, 1, 0]] * 20, atol=1e-4)
    assert set(seen.staleness_ms[:, 2].round()) >= {0, 100, 200, 300}
    assert seen.staleness_ms.max() < 501 and np.median(seen.demand_ratio) == pytest.approx(
        2 / 10_000, rel=1e-3
    )


def test_shadowing_is_symmetric_and_decorrelates_with_the_distance_changed():
    env = BatchEnv(1, NRSidelink(vehicles_per_km=40, street_length_m=1500, speed_deviation_kmh=0))
    env.reset(0)
    state, matrices = env.simulator._state, []
    for _ in range(2):
        lane_m = env.snapshot().vehicle_positions_m[0, :, 1]
        env.step(np.zeros((1, 60), int))
        matrices.append(state.links[0, :, SHADOW_DB][:, state.agents["place"][0]].copy())
    before, after = matrices
    assert np.array_equal(after, after.T) and after.std() == pytest.approx(3, abs=0.15)
    is_oncoming = lane_m[:, None] * lane_m < 0
    np.testing.assert_allclose(after[~is_oncoming], before[~is_oncoming], atol=0.05)
    kept = np.corrcoef(before[is_oncoming], after[is_oncoming])[0, 1]
    assert kept == pytest.approx(np.exp(-2 * 70 / 36 / 25), abs=0.025)


def test_an_overloaded_vehicle_drops_and_every_message_is_counted_once():
    scenario = two_vehicles(messages=lambda rng, n: (n * 0 + 2, n * 0 + 100), max_cycles=10)
    scenario = scenario.replace(message_bytes=None, urgent_share=0.1, scheduling="dynamic")
    rows = standard_records(scenario)
    # Every overdue packet has a row.
    assert (rows["arrival_ms"] < 890).sum() == pytest.approx(890, abs=2)
    assert np.nanmax(rows["latency_ms"]) <= 100
    assert len({*zip(rows["vehicle"], rows["arrival_ms"], strict=True)}) == len(rows["vehicle"])
    assert (rows["loss_cause"][rows["transmissions"] == 0] == 2).all()
    assert rows["transmissions"][rows["urgent"]].all() and not rows["transmissions"].all()


@pytest.mark.parametrize("deadline_ms", [100, 200, 1000])
@pytest.mark.parametrize("messages", ["periodic-2", lambda rng, n: (n * 0 + 1, n * 0 + 100)])
def test_a_longer_deadline_drops_nothing_on_an_empty_road(messages, deadline_ms):
    scenario = two_vehicles(scheduling="dynamic", max_cycles=25, deadline_ms=deadline_ms)
    rows = standard_records(scenario.replace(messages=messages, message_bytes=None, mcs=16))
    assert len(rows["vehicle"]) > 290 and rows["transmissions"].all()


def test_urgent_messages_never_starve_the_others_on_an_empty_road():
    scenario = two_vehicles(messages="periodic-2", scheduling="dynamic", max_cycles=20)
    scenario = scenario.replace(deadline_ms=100, urgent_share=0.3)
    assert standard_records(scenario)["transmissions"].all()
    with pytest.raises(ValueError, match="set selection_window_ms=10"):
        BatchEnv(1, scenario.replace(selection_window_ms=100))


@pytest.mark.parametrize(("distance_m", "copies"), [(100, 1), (100, 2), (500, 1), (500, 2)])
def test_a_record_has_the_links_own_sinr_or_none(distance_m, copies):
    """At 500 m no control message is decoded, so the copies do not add up."""
    scenario = two_vehicles(transmissions=copies, power_dbm=11, deadline_ms=4, scheduling="dynamic")
    scenario = scenario.replace(
        traffic=Parked(distance_m), messages=lambda _, n: (n * 0 + 4, n * 0 + 100)
    )
    rows = standard_records(scenario.replace(message_bytes=None, max_cycles=10))
    snr_db = 11 + 6 - loss_db(distance_m) - scenario.subchannel_noise_dbm
    is_deaf = rows["loss_cause"] == 1
    assert is_deaf.any() and np.array_equal(np.isnan(rows["sinr_db"]), is_deaf)
    sums = np.unique((10 ** ((rows["sinr_db"][~is_deaf] - snr_db) / 10)).round(2))
    assert sums.tolist() == ([1, 2] if copies == 2 and snr_db > 0 else [1])


def test_the_uneven_road_varies_along_it_and_between_drops():
    env = BatchEnv(40, "nr-uneven", prr_range_m=10)
    env.reset(0)
    view = env.snapshot()
    counts = view.active.sum(axis=1)
    assert 40 <= counts.min() < 60 and 300 < counts.max() <= 400
    x_m = view.vehicle_positions_m[counts.argmax(), : counts.max(), 0]
    assert 2 * abs(np.exp(2j * np.pi * x_m / 2000).mean()) == pytest.approx(0.9, abs=0.15)


@pytest.mark.parametrize("number", nr_curves.SETS)
def test_the_example_files_are_the_reference_sets(number):
    assert NRSidelink.load(EXAMPLES / "nr" / f"set{number}.toml") == nr_curves.SETS[number].scenario


@pytest.mark.integration
@pytest.mark.parametrize(
    "row", ["keep 0", "dynamic, set 1", "15 kHz", "two transmissions", "aperiodic"]
)
def test_reference_curves(row):
    ours = nr_curves.at_reference_points(row, nr_curves.measure(row, episodes=3))
    assert abs(ours - nr_curves.ROWS[row].prr).mean() < 0.03


@pytest.mark.integration
@pytest.mark.parametrize("task", ["nr-periodic", "nr-aperiodic", "nr-uneven"])
def test_neither_silence_nor_flooding_wins(task):
    scenario = TASKS[task].scenario

    def prr(policy):
        return evaluate(policy, task, 4, anonymous=False).metrics["prr"]["mean"]

    quiet = encode_action(scenario, send_every=2, power_dbm=11)
    loud = encode_action(scenario, transmissions=3, mcs=4)
    best = prr(load_policy("best-fixed", scenario))
    assert all(prr(Constant(int(action), "raw")) < best - 0.02 for action in (quiet, loud))
