"""Ages of information and the graph of neighbours, in every environment."""

import numpy as np
import pytest
from helpers import SMALL_WORLDS
from hypothesis import given
from hypothesis import strategies as st

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, BatchWrapper, Graph, Manhattan, Scenario, Sidelink, evaluate
from cv2x_env.core.seeds import consecutive
from cv2x_env.worlds.sidelink.spaces import encode_action

pytestmark = pytest.mark.filterwarnings("error")


def test_ages_by_hand_at_the_crossroad():
    scenario = Scenario(
        num_pairs=1, message_bytes=1, fast_fading=False, max_cycles=30, pair_range_m=20
    )
    env, send = BatchEnv(1, scenario, autoreset=False), cv2x_env.encode_action(scenario, 9, 0, 3)
    env.reset(0)
    for clock_ms in range(30):  # The first and the third message go out, after 3 and 5 ms.
        env.step([[send * (clock_ms in (2, 24))]])
    # The age rises from 0 to 25, as the first message was made at 0, and then from 5 to 10.
    assert env.metrics()["mean_age_ms"] == pytest.approx((25 * 12.5 + 5 * 7.5) / 30)
    assert env.metrics()["peak_age_ms"] == pytest.approx((3 + 25) / 2)


def test_age_goes_on_in_a_persistent_drop_and_starts_anew_with_a_new_one():
    env, means = (
        BatchEnv(1, num_pairs=2, inactive_pairs=[1], world="persistent", autoreset=False),
        [],
    )
    for seed in (0, None, 0):
        env.reset(seed)
        for _ in range(10):
            env.step([[0, 0]])
        means.append(env.metrics()["mean_age_ms"][0])
    assert means == [5, 15, 5] and np.isnan(env.metrics()["peak_age_ms"])


def ages_of(made_ms, latency_ms, end_ms):
    """The area under one link's age, and its peaks."""
    newest_ms = np.append(0, made_ms)
    times_ms = np.concatenate([[0], made_ms + latency_ms, [end_ms]])
    after, before = times_ms[:-1] - newest_ms, times_ms[1:] - newest_ms
    return ((before**2 - after**2) / 2).sum(), before[:-1].tolist()


class TwoParked:
    def drop(self, rng):
        return np.array([[0, 0], [290, 0]])

    def move(self, vehicles, seconds, rng):
        return vehicles

    def clear(self, from_m, to_m):
        return np.ones(len(from_m))


@pytest.mark.parametrize(
    ("scenario", "end_ms"),
    [
        (Scenario(num_pairs=6, max_cycles=80), 80),
        (Manhattan(deadline_ms=10, payload_bytes=300, max_cycles=80), 80),
        (Sidelink(traffic=TwoParked(), power_dbm=12, warmup_s=0, max_cycles=40), 4000),
    ],
    ids=["crossroad", "manhattan", "sidelink"],
)
def test_ages_follow_from_the_records(scenario, end_ms):
    result = evaluate(load_policy("uniform", scenario), scenario, 3, anonymous=False, records=True)
    rows = result.records
    episode, agent = list(rows.values())[:2]
    assert 0.1 < rows["satisfied"].mean() < 0.9
    for one in np.unique(episode[rows["satisfied"]]):
        got = [
            (episode == one) & (agent == a) & rows["satisfied"] for a in range(scenario.num_agents)
        ]
        areas, peaks = zip(
            *(ages_of(rows["arrival_ms"][x], rows["latency_ms"][x], end_ms) for x in got),
            strict=True,
        )
        assert result.per_episode["mean_age_ms"][one] == pytest.approx(np.mean(areas) / end_ms)
        assert result.per_episode["peak_age_ms"][one] == pytest.approx(np.mean(sum(peaks, [])))  # noqa: RUF017


def test_a_starved_link_shows_in_the_mean_age():
    scenario = Sidelink(traffic=TwoParked(), warmup_s=0, max_cycles=10)
    same_subframe = lambda _, masks: np.full(masks.shape[:2], encode_action(scenario, 0))  # noqa: E731
    metrics = evaluate(same_subframe, scenario, 1, anonymous=False).per_episode
    assert metrics["mean_age_ms"] == 500 and np.isnan(metrics["peak_age_ms"])


def near(positions_m, range_m, ring_m=0):
    dx_m, dy_m = np.moveaxis(abs(positions_m[:, :, None] - positions_m[:, None]), -1, 0)
    dx_m = np.minimum(dx_m, ring_m - dx_m) if ring_m else dx_m
    agents = positions_m.shape[1]
    world, one, other = np.nonzero((np.hypot(dx_m, dy_m) <= range_m) & ~np.eye(agents, dtype=bool))
    return world, one, other, np.array([world * agents + one, world * agents + other])


@given(
    st.integers(1, 3),
    st.integers(1, 12),
    st.sampled_from([0, 100]),
    st.floats(0, 70),
    st.integers(0, 99),
)
def test_edges_join_those_in_range(worlds, agents, ring_m, range_m, seed):
    rng = np.random.default_rng(seed)
    positions_m = rng.uniform(-50, 50, (worlds, agents, 2))
    positions_m[rng.random((worlds, agents)) < 0.2] = np.nan
    graph = Graph.in_range(positions_m, range_m, lambda w, a, b, _: 100 * w + a - b / 16, ring_m)
    world, one, other, edges = near(positions_m, range_m, ring_m)
    assert np.array_equal(graph.edges, edges) and graph.edges.dtype == np.int64
    assert np.array_equal(graph.gain_db, 100 * world + one - other / 16)


@pytest.mark.parametrize(
    "name", [name for name in SMALL_WORLDS if name.startswith("CV2X")] + ["sidelink grid"]
)
def test_each_environments_edges_match_its_positions_and_gains(name):
    scenario = SMALL_WORLDS[name]
    scenario = scenario.replace(num_pairs=12, inactive_pairs=[3]) if "Cross" in name else scenario
    env = BatchEnv(3, scenario)
    env.reset(0, consecutive())
    view, graph = env.snapshot(), env.graph()
    if "Cross" in name:
        positions_m = np.where(view.active[..., None], view.transmitter_positions_m, np.nan)
        world, one, other, edges = near(positions_m, 150)
        gain_db = 10 * np.log10(view.gain[world, one, other])
    elif "Manh" in name:
        world, one, other, edges = near(view.vehicle_positions_m[:, view.sender[0]], 300)
        gain_db = -view.loss_db[world, view.receiver[world, other], view.sender[world, one]]
    elif "Platoon" in name:
        world, one, other, edges = near(view.vehicle_positions_m[:, :3], 300)
        gain_db = -view.loss_db[world, other, one]
    else:
        world, one, other, edges = near(view.vehicle_positions_m, 300, view.ring_m[0])
        dx_m, dy_m = abs(
            view.vehicle_positions_m[world, one] - view.vehicle_positions_m[world, other]
        ).T
        dx_m = np.minimum(dx_m, view.ring_m[0] - dx_m) if view.ring_m[0] else dx_m
        gain_db = -scenario.loss_db(np.hypot(dx_m, dy_m), los=True)
        if "grid" in name:
            apart = np.minimum(dx_m, dy_m) > 40
            assert (graph.gain_db[apart] < gain_db[apart] - 5).all() and apart.any()
            gain_db = np.where(
                graph.gain_db < gain_db - 1, -scenario.loss_db(np.hypot(dx_m, dy_m), False), gain_db
            )
    assert np.array_equal(graph.edges, edges) and len(world) > 10
    np.testing.assert_allclose(graph.gain_db, gain_db, atol=0.01)

    single = cv2x_env.parallel_env(scenario)
    single.reset(seed=1)
    assert np.array_equal(single.graph().edges, [one[world == 1], other[world == 1]])
    converted = graph.to_networkx()
    assert len(converted) == 3 * env.num_agents and converted.number_of_edges() == len(world)
    assert converted.edges[tuple(edges[:, 0])]["gain_db"] == graph.gain_db[0]


def test_the_graph_survives_shuffling_and_is_marked():
    scenario, seen = Scenario(num_pairs=8), []

    def talker(observations, masks, graph):
        own_gain = observations.reshape(-1, 34)[:, 30]  # This gain tells the rows apart.
        seen.append((graph, {*zip(*own_gain[graph.edges], graph.gain_db, strict=True)}))
        return np.zeros(masks.shape[:2], int)

    talker.communicates = True
    results = [evaluate(talker, scenario, 64, anonymous=flag) for flag in (False, True)]
    (plain, plain_edges), (dealt, dealt_edges) = seen[0], seen[10]
    assert plain_edges == dealt_edges and not np.array_equal(plain.edges, dealt.edges)
    # The edges are sorted, so their order tells nothing.
    assert (np.diff(dealt.edges[0] * 512 + dealt.edges[1]) > 0).all()
    for result in results:
        assert result.communicates and result.marks == ("communicating",)
        assert result.to_dict()["communicates"]


def test_a_wrapper_that_reads_the_graph_is_marked_but_not_as_centralized():
    class Listening(BatchWrapper):
        def observation(self, observations, info):
            self.graph()
            return observations

    scenario = Scenario(num_pairs=3)
    policy = load_policy("uniform", scenario)
    result = evaluate(policy, Listening(BatchEnv(1, scenario)), 2, anonymous=True)
    assert result.marks == ("communicating", "in Listening")
    assert not evaluate(policy, scenario, 2).communicates


def test_an_environment_without_a_graph_says_so():
    env = BatchEnv(1, SMALL_WORLDS["own"])
    env.reset(0)
    with pytest.raises(ValueError, match="Aloha-v0 has no graph"):
        env.graph()
