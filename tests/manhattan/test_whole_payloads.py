"""On the grid and the platoons, the metrics cover whole payloads, wherever the episode ends."""

import numpy as np
import pytest
from helpers import any_actions

from cv2x_agents.loading import load_policy
from cv2x_env import BatchEnv, Manhattan, Platoons, ScenarioWarning, evaluate

both = pytest.mark.parametrize(
    "home", [Manhattan(payload_bytes=6360), Platoons()], ids=["grid", "platoons"]
)


def figures(policy, scenario, episodes=8):
    policy = load_policy(policy, scenario)
    return evaluate(policy, scenario, episodes, anonymous=False).per_episode


@pytest.mark.parametrize(
    ("policy", "home"), [("fixed-rb", Manhattan(payload_bytes=6360)), ("load-first", Platoons())]
)
def test_a_payload_that_is_cut_off_changes_no_metric(policy, home):
    cut, whole = (figures(policy, home.replace(deadline_ms=60, max_cycles=x)) for x in (100, 60))
    del cut["return"], whole["return"]  # It sums every step's reward, as a learner gets them.
    np.testing.assert_equal(cut, whole)
    assert whole["score"].mean() > 0


@both
def test_a_payload_that_spans_two_episodes_counts_in_the_one_of_its_deadline(home):
    env = BatchEnv(3, home, deadline_ms=6, max_cycles=10, world="persistent", autoreset=False)
    rng = np.random.default_rng(0)
    capacities_mbps = []
    for seed, whole in ((0, slice(0, 6)), (None, slice(6, 18)), (None, slice(18, 30))):
        env.reset(seed)
        for _ in range(10):
            info = env.step(any_actions(env, rng))[-1]
            if "mode" in info:
                capacities_mbps.append((info["rate_mbps"] * (info["mode"] == 0)).sum(axis=1))
            else:
                capacities_mbps.append(info["sum_capacity_mbps"][:, 0].copy())
        expected = np.mean(capacities_mbps[whole], axis=0)
        np.testing.assert_allclose(env.metrics()["sum_capacity_mbps"], expected, rtol=1e-5)


@both
def test_the_default_episode_holds_a_long_deadline(home):
    longer = home.replace(deadline_ms=250)
    assert (figures("uniform", longer, 2)["messages"] == home.num_agents).all()
    assert longer.replace(deadline_ms=50).max_cycles == 100
    assert longer.replace(max_cycles=100).max_cycles == 100


def test_random_arrivals_get_four_deadlines_and_no_score_from_under_two():
    scenario = Manhattan(arrivals="random")
    assert scenario.max_cycles == 400
    with pytest.warns(ScenarioWarning, match="max_cycles must be at least 200"):
        assert np.isnan(figures("uniform", scenario.replace(max_cycles=150))["score"]).all()


def test_the_age_of_a_link_that_gets_nothing_is_capped():
    found = figures("no-v2v", Manhattan(max_cycles=3000), 1)
    assert found["mean_age_ms"] == pytest.approx((1000 * 500 + 2000 * 1000) / 3000)


@pytest.mark.parametrize(
    ("home", "name", "value"),
    [
        *((kind(), "speed_kmh", 120) for kind in (Manhattan, Platoons)),
        *((kind(), "max_speed_m_s", 40) for kind in (Manhattan, Platoons)),
        (Platoons(), "payloads_per_move", 3),
        (Manhattan(), "mean_wait_ms", 3),
        (Manhattan(), "block_error_probability", 0.1),
        (Manhattan(num_neighbours=3), "receiver_share", 1),
        (Manhattan(num_ivues=0), "ivue_power_dbm", 0),
    ],
)
def test_a_setting_that_is_called_unused_changes_nothing(home, name, value):
    assert home.why_unused(name)
    with pytest.warns(ScenarioWarning, match=f"{name} can have no effect"):
        changed = figures("uniform", home.replace(**{name: value}))
    np.testing.assert_equal(changed, figures("uniform", home))


@both
@pytest.mark.parametrize("more", [{"fading_correlation": "doppler"}, {"max_cycles": 200}])
def test_the_speed_matters_where_it_is_not_called_unused(home, more):
    slow, fast = (home.replace(speed_kmh=speed, **more) for speed in (10, 120))
    assert fast.why_unused("speed_kmh") is None
    capacities = [figures("uniform", one, 2)["sum_capacity_mbps"] for one in (slow, fast)]
    assert not np.allclose(*capacities)
