"""The sidelink against plain transcriptions and closed forms."""

import numpy as np
import pytest
from scipy.stats import norm

from cv2x_env import BatchEnv, Sidelink, evaluate
from cv2x_env.worlds.sidelink.spaces import KEEP, decode_action, decode_observation, encode_action

NOISE_MW, SENSING_MW = 10**-10.199, 10**-9.05
# Without shadowing, and with a BLER that is a step at 5 dB, nothing is left to chance.
SURE = Sidelink(
    vehicles_per_km=40,
    rate_hz=50,
    shadowing_db=0,
    bler_sinr_db=(4.95, 5),
    bler=(1, 0),
    warmup_s=0,
    max_cycles=6,
    power_levels_dbm=(14, 20),
)


def loss_db(distance_m):
    decades = np.log10(np.maximum(distance_m, 3))
    winner = np.where(distance_m < 177.3, 22.7 * decades + 42.432, 40 * decades + 3.551)
    return np.maximum(winner, 20 * decades + 47.852)


def keep(observations, masks):
    return np.zeros(masks.shape[:2], int)


def transcribe(positions_m, ring_m, resource, power_dbm):
    """(sender, receiver) matrices of one period."""
    offset_m = abs(positions_m[:, None] - positions_m)
    distance_m = np.hypot(np.minimum(offset_m[..., 0], ring_m - offset_m[..., 0]), offset_m[..., 1])
    power_mw = 10 ** ((power_dbm[:, None] - loss_db(distance_m)) / 10)
    others_mw = ((resource[:, None] == resource) & ~np.eye(len(resource), dtype=bool)) @ power_mw
    sinr_db = 10 * np.log10(power_mw / (NOISE_MW + others_mw))
    deaf = resource[:, None] // 4 == resource // 4
    heard = ~deaf & (power_mw >= SENSING_MW)
    return distance_m, power_mw, sinr_db, heard


def test_path_loss_at_known_distances():
    found = Sidelink().loss_db(np.array([1, 3, 100, 150, 300, 500.0]), los=True)
    np.testing.assert_allclose(found, [57.39, 57.39, 87.85, 91.83, 102.64, 111.51], atol=0.011)


def test_bler_is_linear_in_db():
    assert Sidelink().block_error_rate([-9, 3, 7, 25]) == pytest.approx([1, 0.8, 0.265, 0.0001])
    assert Sidelink(num_subchannels=2).block_error_rate(5) == pytest.approx(0.195)


@pytest.mark.parametrize("ring_m", [2500, 4000])
def test_reception_and_sensing_match_a_plain_transcription(ring_m):
    scenario, rng = SURE.replace(street_length_m=ring_m), np.random.default_rng(0)
    env = BatchEnv(1, scenario, autoreset=False)
    env.reset(1)
    for _ in range(4):
        positions_m = env.snapshot().vehicle_positions_m[0].astype(float)
        resource, last, level = (rng.integers(n, size=env.num_agents) for n in (80, 2, 2))
        observations, rewards, *_, info = env.step(
            encode_action(scenario, resource, last, level)[None]
        )
        power_dbm = np.array([14, 20])[level]
        distance_m, power_mw, sinr_db, heard = transcribe(positions_m, ring_m, resource, power_dbm)
        in_range = (distance_m <= 300) & ~np.eye(len(resource), dtype=bool)
        assert np.array_equal(info["receivers"][0], in_range.sum(1))
        least, most = ((heard & in_range & (sinr_db > edge)).sum(1) for edge in (5.1, 4.85))
        assert ((least <= info["received"][0]) & (info["received"][0] <= most)).all()
        assert 0.5 < least.sum() / in_range.sum() < 0.95
        np.testing.assert_allclose(rewards, info["received"] / info["receivers"], rtol=1e-6)

        seen, on = decode_observation(scenario, observations[0]), resource[:, None] == np.arange(80)
        listened = resource[:, None] // 4 != np.arange(80) // 4
        total_dbm = 10 * np.log10(NOISE_MW + (power_mw * (distance_m <= 1250)).T @ on)
        assert np.array_equal(seen.listened, listened)
        assert np.array_equal(seen.resource, resource)
        np.testing.assert_allclose(seen.heard_dbm[listened], total_dbm[listened], atol=0.05)
        busy = (listened & (total_dbm > -94)).sum(1) / 76
        np.testing.assert_allclose(seen.channel_busy_ratio, busy, atol=1.01 / 76)
        reserves = (heard & (sinr_db > 0) & (last == 0)[:, None]).T @ on
        assert (np.isfinite(seen.reserved_dbm) != reserves).sum() <= 0.005 * reserves.sum()


def test_losses_match_their_closed_forms():
    scenario = Sidelink(vehicles_per_km=100, warmup_s=0, max_cycles=5)
    means = {n: v.mean() for n, v in evaluate(keep, scenario, 16).per_episode.items()}
    for distance_m in (100, 300, 400, 450, 500):
        across_bin_m = distance_m + np.linspace(-12.5, 12.5, 51)
        expected = 0.99 * norm.cdf((-90.5 - 20 + loss_db(across_bin_m)) / 3).mean()
        assert means[f"sensing_loss_{distance_m}m"] == pytest.approx(expected, abs=0.008)
        assert means[f"half_duplex_loss_{distance_m}m"] == pytest.approx(0.01, abs=0.004)
        causes = ("pdr", "half_duplex_loss", "sensing_loss", "propagation_loss", "collision_loss")
        assert sum(means[f"{cause}_{distance_m}m"] for cause in causes) == pytest.approx(1)


def test_one_draw_decides_propagation_and_collision():
    """With a flat BLER, interference can lose no packet that the noise did not."""
    flat = SURE.replace(bler_sinr_db=(-20, 40), bler=(0.3, 0.3), max_cycles=40)
    means = {n: np.nanmean(v) for n, v in evaluate(keep, flat, 4).per_episode.items()}
    assert means["propagation_loss_50m"] == pytest.approx(0.3 * 0.95, abs=0.015)
    assert means["collision_loss_50m"] < 0.015  # The SINR is below the table's first point.


def test_inter_reception_time_is_geometric_under_independent_losses():
    scenario = Sidelink(
        vehicles_per_km=8, speed_kmh=0, bler_sinr_db=(-20, 40), bler=(0.5, 0.5), max_cycles=600
    ).replace(prr_range_m=200)

    def own_subframe(observations, masks):
        return encode_action(scenario, np.broadcast_to(np.arange(20) * 4, masks.shape[:2]))

    metrics = evaluate(own_subframe, scenario, 4).metrics
    assert metrics["prr"]["mean"] == pytest.approx(0.5, abs=0.01)
    assert metrics["pir_mean_ms"]["mean"] == pytest.approx(200, abs=4)
    assert metrics["pir_p99_ms"]["mean"] == 700  # 2^-7 is the first tail below 1%.
    assert metrics["messages"]["mean"] == 20 * (600 - 30)


def test_the_observation_holds_no_acknowledgement():
    """Two environments that differ only in what is delivered look the same."""
    envs = [BatchEnv(1, SURE, bler=bler) for bler in ((1, 1), (0, 0))]
    for env in envs:
        env.reset(0)
    (lost, none, *_), (delivered, some, *_) = (e.step(np.zeros((1, 100), int)) for e in envs)
    assert np.array_equal(lost, delivered)
    assert none.max() == 0 and some.mean() > 0.5


def test_actions_round_trip():
    assert decode_action(SURE, 0) == (KEEP, 0, 0)
    every = np.arange(SURE.num_actions)
    assert np.array_equal(encode_action(SURE, *decode_action(SURE, every)), every)


def test_vehicles_enter_and_leave_a_trace(tmp_path):
    rows = [
        f"{t};{name};{x + 10 * t};0"
        for name, x, times in (("a", 0, range(9)), ("b", 50, range(9)), ("c", 90, range(3, 6)))
        for t in times
    ]
    (path := tmp_path / "fcd.csv").write_text(
        "\n".join(["timestep_time;vehicle_id;vehicle_x;vehicle_y", *rows])
    )
    env = BatchEnv(
        8,
        Sidelink(trace=path, trace_evaluation_share=0, warmup_s=0, max_cycles=40),
        autoreset=False,
    )
    env.reset(0)
    counts = set()
    for _ in range(40):
        *_, info = env.step(np.zeros((8, 3), int))
        counts |= set(info["active"].sum(1))
        assert not info["action_mask"][info["active"] == 0][:, 1:].any()
    assert counts == {2, 3}


def test_own_path_loss_is_used():
    def wall(links):
        return np.where(links.distance_m < 125, 60.0, 200.0)

    scenario = SURE.replace(path_loss=wall, vehicles_per_km=8)
    metrics = evaluate(keep, scenario, 32).metrics
    assert metrics["sensing_loss_100m"]["mean"] < 0.01 < 0.85 < metrics["sensing_loss_150m"]["mean"]


def test_too_many_vehicles_are_refused_before_allocating():
    with pytest.raises(ValueError, match="2 to 20,000"):
        Sidelink(street_length_m=200_000)
