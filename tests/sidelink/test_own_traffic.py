"""A user's traffic on the sidelink."""

import numpy as np
import pytest

from cv2x_env import BatchEnv, Sidelink, evaluate


class Street:
    """Eight vehicles in no order, which drive east through x = 0."""

    def drop(self, rng):
        return np.c_[rng.permutation(8) * 30.0 - 112, np.zeros(8)]

    def move(self, vehicles, seconds, rng):
        return vehicles + np.array([100 * seconds, 0])


class Walled(Street):
    def clear(self, from_m, to_m):
        return from_m[:, 0] * to_m[:, 0] > 0


def on(traffic, **settings):
    """A link in sight always delivers, and a blocked one never."""
    radio = {
        "path_loss": lambda links: np.where(links.los, 40, 200),
        "bler": (1, 0),
        "bler_sinr_db": (0, 1),
    }
    return Sidelink(traffic=traffic, warmup_s=0, max_cycles=9, **radio | settings)


APART = 2 * (4 * np.arange(8) + 1)  # Each vehicle has a subframe of its own.


@pytest.mark.parametrize("reward", ["local", "difference"])
def test_own_walls_block_the_links_through_them(reward):
    env = BatchEnv(3, on(Walled(), reward=reward), num_threads=2, autoreset=False)
    env.reset(0)
    for _ in range(9):
        east = env.snapshot().vehicle_positions_m[..., 0] > 0
        _, rewards, _, _, info = env.step(np.tile(APART, (3, 1)))
        on_its_side = (east[:, None] == east[..., None]).sum(axis=2) - 1
        np.testing.assert_array_equal(info["received"], on_its_side)
        np.testing.assert_allclose(rewards, on_its_side / 7, atol=1e-6)


def test_the_records_say_which_links_own_walls_blocked():
    records = evaluate(
        lambda _, m: np.broadcast_to(APART, m.shape[:2]),
        on(Walled()),
        2,
        records=True,
        anonymous=False,
    ).records
    assert (records["los"] == records["delivered"]).all() and 0.3 < records["los"].mean() < 0.8


@pytest.mark.filterwarnings("error")
def test_traffic_without_clear_must_keep_to_one_straight_street():
    class Slanted(Street):
        def drop(self, rng):
            return super().drop(rng) @ [[0.6, 0.8], [-0.8, 0.6]]

    class Crossing(Street):
        def drop(self, rng):
            return np.vstack([super().drop(rng), super().drop(rng)[:, ::-1]])

    env = BatchEnv(1, on(Slanted()))
    env.reset(0)
    assert (env.step(APART[None])[-1]["received"] == 7).all()
    with pytest.raises(ValueError, match=r"not on one straight street.*clear\("):
        BatchEnv(1, on(Crossing())).reset(0)
    BatchEnv(1, on(type("Town", (Crossing, Walled), {})())).reset(0)


def test_traffic_without_clear_is_refused_once_it_has_turned_a_corner():
    class Turning(Street):
        def move(self, vehicles, seconds, rng):
            return vehicles + np.where(vehicles[:, :1] < 0, [100, 0], [0, 100]) * seconds

    env = BatchEnv(1, on(Turning()))
    env.reset(0)
    with pytest.raises(ValueError, match="not on one straight street"):
        for _ in range(9):
            env.step(APART[None])


def test_a_faulty_clear_is_named():
    faulty = type("Faulty", (Street,), {"clear": lambda self, from_m, to_m: True})
    env = BatchEnv(1, on(faulty()))
    env.reset(0)
    with pytest.raises(ValueError, match=r"traffic Faulty\.clear returned shape"):
        env.step(APART[None])


def test_each_link_in_reach_is_asked_for_whatever_the_size_of_a_call(monkeypatch):
    monkeypatch.setattr("cv2x_env.roads.own._LINKS_AT_ONCE", 24)
    x_m, clear = np.arange(8) * 30.0 - 112, np.zeros((8, 8), bool)
    on(Walled()).open_roads().mark_clear_within(np.c_[x_m, np.zeros(8)], 100, clear)
    assert (clear == (x_m * x_m[:, None] > 0) | (abs(x_m - x_m[:, None]) > 100)).all()
