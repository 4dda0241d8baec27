"""Vehicles, their movement and their roles."""

import numpy as np
import pytest
from helpers import wait
from scipy import stats

from cv2x_env import BatchEnv

# A vehicle moves 1 m in each update.
FAST = {"world": "persistent", "update_period_ms": 10, "speed_kmh": 360}


def role_positions(view):
    parts = (view.transmitter_positions_m, view.receiver_positions_m, view.ivue_positions_m)
    return np.concatenate(parts, axis=-2)


def assert_on_lanes(positions_m):
    placed = abs(positions_m[~np.isnan(positions_m[..., 0])])
    assert np.isin(placed, (1.75, 5.25)).any(axis=1).all() and placed.max() <= 500


def test_vehicles_are_poisson_along_eight_lanes():
    env = BatchEnv(3000, num_pairs=1)
    env.reset(0)
    positions_m = env.snapshot().vehicle_positions_m
    assert_on_lanes(positions_m)
    counts = (~np.isnan(positions_m[..., 0])).sum(axis=1)
    assert counts.mean() == pytest.approx(320, abs=1.2)
    assert counts.var() == pytest.approx(320, rel=0.1)
    in_lane = np.where(positions_m[..., 1] == -1.75, positions_m[..., 0], np.nan)
    gaps_m = np.diff(np.sort(in_lane, axis=1)[:, :6], axis=1)
    assert stats.kstest(gaps_m.ravel() / 25, "expon").pvalue > 1e-3


def test_vehicles_keep_right_and_turn_with_the_stated_odds():
    env = BatchEnv(150, num_pairs=1, **FAST)
    env.reset(0)
    track = [env.snapshot().vehicle_positions_m]
    for _ in range(60):
        wait(env, 10)
        track.append(env.snapshot().vehicle_positions_m)
    assert_on_lanes(np.array(track))
    moves = np.diff(track, axis=0)
    driven_m = abs(moves).sum(axis=-1)
    reentered = abs(np.array(track[1:])).max(axis=-1) >= 499
    assert (np.isclose(driven_m, 1, atol=1e-3) | reentered | np.isnan(driven_m)).all()

    def cross(a, b):
        return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

    along_m = (track[0] * moves[0]).sum(axis=-1)
    crossing = (along_m > -45) & (along_m < -10) & (driven_m[0] < 2)
    assert (cross(moves[0], track[0])[crossing] < 0).all()
    turn = np.rint(cross(moves[0], moves[-1])[crossing])
    counts = [(turn == side).sum() for side in (1, 0, -1)]
    assert stats.chisquare(counts, np.array([0.25, 0.5, 0.25]) * len(turn)).pvalue > 1e-3


def test_the_last_receiver_is_the_farthest_free_vehicle_in_range():
    env = BatchEnv(100)
    env.reset(0)
    for view in map(env.snapshot().world, range(100)):
        taken = (view.vehicle_positions_m[:, None] == role_positions(view)).all(-1).any(-1)
        for transmitter, receiver in zip(
            view.transmitter_positions_m, view.receiver_positions_m, strict=True
        ):
            free_m = np.linalg.norm(view.vehicle_positions_m[~taken] - transmitter, axis=1)
            assert free_m[free_m <= 150].max() <= np.linalg.norm(receiver - transmitter) <= 150


@pytest.mark.parametrize("settings", [{}, {"num_pairs": 150}, {"vehicle_spacing_m": 300}])
def test_roles_stay_distinct_and_in_range_as_vehicles_come_and_go(settings):
    env = BatchEnv(3, **FAST | {"update_period_ms": 100, "max_cycles": 100}, **settings)
    env.reset(0)
    for _ in range(30):
        wait(env, 100)
        for view in map(env.snapshot().world, range(3)):
            places = role_positions(view)
            places = places[~np.isnan(places[:, 0])]
            assert len(np.unique(places, axis=0)) == len(places) == 2 * view.active.sum() + 5
            length_m = np.linalg.norm(
                view.transmitter_positions_m - view.receiver_positions_m, axis=1
            )
            assert (length_m[view.active] <= 150.001).all()
            assert view.active.mean() > 0.5 and np.isfinite(view.gain).all()


def test_a_receiver_is_kept_while_it_is_in_range():
    env = BatchEnv(100, **FAST)
    env.reset(0)
    before = env.snapshot()
    wait(env, 10)
    after = env.snapshot()
    length_m = np.linalg.norm(before.transmitter_positions_m - before.receiver_positions_m, axis=2)
    safe = (length_m < 147) & (abs(role_positions(before)).max(axis=(1, 2)) < 498)[:, None]
    assert safe.sum() > 100
    assert abs(after.receiver_positions_m - before.receiver_positions_m)[safe].max() < 1.001
