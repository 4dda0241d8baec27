"""Users' path loss, traffic, arrivals, wrappers and environments."""

import json
import warnings

import gymnasium
import numpy as np
import oracle
import pytest
from gymnasium.spaces import Box
from helpers import EXAMPLES, NO_SHADOWING, any_actions, example, wait

import cv2x_env
from cv2x_env import (
    BatchEnv,
    BatchWrapper,
    Manhattan,
    Scenario,
    ScenarioWarning,
    Sidelink,
    evaluate,
)

PARTS, WRAPPERS = example("own_parts"), example("own_wrapper")


def test_own_path_loss_by_hand_and_equal_to_table_one():
    env = BatchEnv(20, path_loss=PARTS.two_slopes, **NO_SHADOWING)
    env.reset(0)
    view = env.snapshot()
    expected_db = 40 + np.where(view.los, 20, 32) * np.log10(oracle.link_lengths_m(view).clip(3))
    np.testing.assert_allclose(-10 * np.log10(view.gain), expected_db, atol=1e-3)

    def table_one(links):
        kinds = np.where(links.to_base_station, "v2i", "v2v")
        return np.vectorize(oracle.path_loss_db)(kinds, links.los, links.distance_m)

    ours, theirs = (
        BatchEnv(2, world="persistent", v2i_los="umi", path_loss=f) for f in (None, table_one)
    )
    for env in (ours, theirs):
        env.reset(0), wait(env, 100)
    np.testing.assert_allclose(ours.snapshot().gain, theirs.snapshot().gain, rtol=1e-3)


def test_own_traffic_moves_as_told_and_blocks_links():
    class Walled(PARTS.Roundabout):
        def clear(self, from_m, to_m):
            return from_m[:, 0] * to_m[:, 0] >= 0

    env = BatchEnv(3, traffic=Walled(), world="persistent", v2v_los_probability_decay_per_m=0)
    env.reset(0)
    before = env.snapshot()
    wait(env, 100)
    after = env.snapshot()
    moved_m = np.linalg.norm(after.vehicle_positions_m - before.vehicle_positions_m, axis=2)
    np.testing.assert_allclose(moved_m, 1.2, atol=1e-3)
    same_side = (
        after.transmitter_positions_m[:, :, None, 0] * after.receiver_positions_m[:, None, :, 0]
        >= 0
    )
    assert (after.los[:, :10, :10] == same_side).all()


def test_own_arrivals_keep_their_gaps():
    scenario = Scenario(num_pairs=3, max_cycles=700, arrivals=lambda rng, pairs: 10 + 7 * pairs)
    records = evaluate(lambda _, masks: masks.argmax(-1), scenario, 2, records=True).records
    for pair in range(3):
        arrivals_ms = records["arrival_ms"][(records["pair"] == pair) & (records["episode"] == 1)]
        assert set(np.diff(arrivals_ms)) == {10 + 7 * pair} and arrivals_ms[0] < 10 + 7 * pair


@pytest.mark.parametrize(
    "part",
    [
        {"path_loss": PARTS.two_slopes},
        {"traffic": PARTS.Roundabout(), "steady": True},
        {"arrivals": PARTS.in_bursts},
    ],
)
def test_a_copy_with_a_part_does_not_depend_on_its_batch(part):
    batch, single = (
        BatchEnv(n, max_cycles=30, update_period_ms=20, num_threads=n, **part) for n in (2, 1)
    )
    batch.reset([4, 5]), single.reset(5)
    for _ in range(45):
        actions = np.full((2, 10), 43)
        np.testing.assert_equal(batch.step(actions)[0][1:], single.step(actions[1:])[0])


class Traffic:
    def __init__(self, drop=lambda rng: rng.random((40, 2)), move=lambda rows, seconds, rng: rows):
        self.drop, self.move = drop, move


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (
            {"path_loss": lambda links: 90.0},
            r"path_loss <lambda> returned shape \(\), not \(165,\)",
        ),
        ({"path_loss": lambda links: links.distance_m * np.nan}, "path_loss <lambda> returned NaN"),
        (
            {"path_loss": lambda links: -links.distance_m},
            "path_loss .* outside the range 0 to 400 dB",
        ),
        ({"path_loss": lambda links: None}, "path_loss .* must return an array of numbers"),
        ({"path_loss": lambda: 1}, "path_loss <lambda> raised TypeError"),
        ({"path_loss": "free space"}, "path_loss must be a function"),
        ({"path_loss": PARTS.two_slopes, "channel": "3gpp-urban"}, "not both"),
        (
            {"arrivals": lambda rng, pairs: pairs * 0 + 5},
            "arrivals .* 5, outside .* deadline_ms apart",
        ),
        ({"arrivals": lambda rng, pairs: pairs + 10.5}, "arrivals .* whole milliseconds"),
        (
            {"arrivals": "poisson"},
            "arrivals must be one of together, staggered, random, or a function",
        ),
        ({"traffic": Traffic}, "traffic must be an object, not a class"),
        ({"traffic": object()}, "an object with drop and move"),
        (
            {"traffic": Traffic(lambda rng: np.zeros(40))},
            r"traffic Traffic.drop returned shape \(40,\)",
        ),
        (
            {"traffic": Traffic(lambda rng: np.zeros((9, 2)))},
            "Traffic.drop returned 9 vehicles, and 25",
        ),
        ({"traffic": Traffic(lambda rng: np.zeros((rng.integers(30, 900), 2)))}, "max_vehicles"),
        ({"traffic": Traffic(move=lambda rows, *_: rows[1:])}, "Traffic.move returned shape"),
        (
            {"traffic": Traffic(move=lambda rows, *_: rows + np.inf)},
            "Traffic.move returned NaN or inf",
        ),
    ],
)
def test_a_faulty_part_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        env = BatchEnv(20, max_cycles=200, **settings)
        env.reset(0), wait(env, 100)


@pytest.mark.parametrize("kind", [Scenario, Manhattan, Sidelink])
def test_a_file_holds_a_parts_name_and_asks_for_the_part(kind, tmp_path):
    scenario = kind(path_loss=PARTS.two_slopes)
    scenario.save(tmp_path / "s.toml")
    with pytest.raises(ValueError, match="path_loss is the user's own part 'two_slopes'"):
        kind.load(tmp_path / "s.toml")
    assert kind.load(tmp_path / "s.toml", path_loss=PARTS.two_slopes) == scenario


class Counting(BatchWrapper):
    """Has a state for each copy."""

    def reset(self, seed=None, options=None):
        self.count = np.zeros((self.num_envs, 1, 1))
        return super().reset(seed, options)

    def observation(self, observations, info):
        self.count += 1
        return observations / self.count


def test_wrappers_compose_and_every_api_takes_them():
    def wrapped(worlds):
        return Counting(WRAPPERS.OwnLinkOnly(WRAPPERS.PaidForSuccess(BatchEnv(worlds, "k5"))))

    bare, env, copied = BatchEnv(2, "k5"), wrapped(2), BatchEnv(2, wrapped(7))
    parallel, central = cv2x_env.parallel_env(env), gymnasium.make(cv2x_env.ENV_ID, scenario=env)
    for one in (bare, env, copied, parallel, central):
        one.reset(seed=3)
    actions = np.tile(43 + 8 * np.arange(5), (2, 1))
    for step in range(2, 12):
        seen, _, _, _, info = bare.step(actions)
        expected = info.get("final_observation", seen)[..., env.kept] / step
        outcome = env.step(actions)
        np.testing.assert_allclose(
            outcome[4].get("final_observation", outcome[0]), expected, rtol=1e-6
        )
        np.testing.assert_allclose(outcome[1], info["satisfied"] + 0.002 * info["sum_capacity"])
        np.testing.assert_equal(copied.step(actions), outcome)
        by_agent, rewards, *_ = parallel.step(dict(zip(parallel.agents, actions[0], strict=True)))
        np.testing.assert_allclose(list(by_agent.values()), expected[0], rtol=1e-6)
        assert central.step(actions[0])[1] == pytest.approx(np.mean(list(rewards.values())))
    np.testing.assert_array_equal(outcome[0], seen[..., env.kept])  # The count has started again.


@pytest.mark.parametrize(
    ("method", "answer", "words"),
    [
        ("observation", lambda x: x[..., :3], r"wrapper Faulty.observation returned shape"),
        ("observation", lambda x: x + 1, "Faulty.observation returned .* of its observation_space"),
        ("reward", lambda x: x * np.nan, "wrapper Faulty.reward returned NaN"),
    ],
)
def test_a_faulty_wrapper_is_named(method, answer, words):
    env = type("Faulty", (BatchWrapper,), {method: lambda self, x, info: answer(x)})(BatchEnv(2))
    with pytest.raises(ValueError, match=words):
        env.reset(0), wait(env, 1)


def test_the_fingerprint_ends_the_observation():
    env = cv2x_env.Fingerprint(BatchEnv(2, "manhattan-4"))
    assert env.observation_space.shape == (33,) and isinstance(env.observation_space, Box)
    env.reset(0)
    env.progress, env.epsilon = 0.25, 0.5
    assert (env.step(any_actions(env, np.random.default_rng(0)))[0][..., -2:] == (0.25, 0.5)).all()


@pytest.mark.integration
def test_the_commands_take_parts_and_wrappers_and_ask_for_them_again(cv2x, tmp_path):
    pytest.importorskip("safetensors")
    part = ("--part", f"path_loss={EXAMPLES}/own_parts.py:two_slopes")
    wrapper = ("--wrapper", f"{EXAMPLES}/own_wrapper.py:OwnLinkOnly")
    assert (
        cv2x("train", "dqn", "--task", "k5", "--epochs", 3, "--out", "run", *part, *wrapper)[0] == 0
    )
    assert "own part 'two_slopes'" in cv2x("evaluate", "run")[2]
    assert "wrapper 'OwnLinkOnly'" in cv2x("evaluate", "run", *part)[2]
    assert (
        "its wrappers is ['OwnLinkOnly']"
        in cv2x("train", "dqn", "--out", "run", "--resume", *part)[2]
    )
    result = json.loads(cv2x("evaluate", "run", "--episodes", 5, "--json", *part, *wrapper)[1])
    assert (result["wrappers"], result["scenario"]["path_loss"]) == (
        ["OwnLinkOnly"],
        {"part": "two_slopes"},
    )
    assert result["training_steps"] == 30
    (tmp_path / "mine.toml").write_text("num_pairs = 5")
    small = ("--seeds", 1, "--episodes", 5, "--epochs", 2, "--jobs", 2, "--scenario", "mine.toml")
    code, out, _ = cv2x("benchmark", "dqn", "run", *small, *part, *wrapper)
    assert (
        code == 0
        and "dqn (in OwnLinkOnly)" in out
        and "run (in OwnLinkOnly)" in out
        and "mine.toml" in out
    )


def test_an_environment_of_ones_own_is_short_and_gets_a_report(tmp_path):
    assert len((EXAMPLES / "own_world.py").read_text().splitlines()) < 100
    rng = np.random.default_rng(0)
    scenario = example("own_world").Aloha(arrival_probability=1, max_cycles=200)
    result = evaluate(lambda _, masks: rng.integers(1, 4, masks.shape[:2]), scenario, 20)
    assert result.metrics["throughput"]["mean"] == pytest.approx(8 / 3 * (2 / 3) ** 7, abs=0.015)
    cv2x_env.write_report([result], tmp_path)
    assert "packets waiting" in (tmp_path / "leaderboard.md").read_text()
    with pytest.raises(ValueError, match="Aloha-v0 has no records"):
        evaluate(lambda _, masks: masks.argmax(-1), scenario, 1, records=True)


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (Scenario(speed_kmh=140), "speed_kmh can have no effect: .* ends before anything moves"),
        (
            Scenario(message_period_ms=100, deadline_ms=100, max_cycles=10),
            "max_cycles must be at least 100",
        ),
        (Scenario(arrivals="staggered", max_cycles=10), "max_cycles must be at least 19"),
        (Scenario(message_probability=0), "nothing to measure"),
        (Scenario(mean_wait_ms=5), "mean_wait_ms can have no effect"),
        (Scenario(v2i_nlos_shadowing_db=2), "v2i_nlos_shadowing_db can have no effect"),
        (
            Scenario(channel="3gpp-urban", v2v_los_shadowing_db=2),
            "v2v_los_shadowing_db .* own laws",
        ),
        (Scenario(truck_share=0.5), "truck_share"),
        (Scenario(path_loss=PARTS.two_slopes, carrier_ghz=6), "carrier_ghz"),
        (Scenario(traffic=PARTS.Roundabout(), vehicle_spacing_m=9), "your own traffic moves"),
        (Scenario(grid_streets=5), "grid_streets"),
        (Scenario(street_half_width_m=5), "there is no trace"),
        (Scenario(continuous_power=True, num_power_levels=9), "num_power_levels"),
        (Scenario(pair_range_m=1, vehicle_spacing_m=300), "no pair is active"),
        (Scenario(num_pairs=40, pair_range_m=12, vehicle_spacing_m=80), "many pairs are inactive"),
        (Sidelink(max_cycles=30), "ends within the warm-up"),
        (Sidelink(left_turn_probability=0.1), "no vehicle reaches a junction"),
    ],
)
def test_what_can_have_no_effect_gets_a_warning(scenario, words):
    with pytest.warns(ScenarioWarning, match=words):
        BatchEnv(1, scenario).reset(0)


@pytest.mark.parametrize("name", cv2x_env.TASKS)
def test_no_task_gets_one(name):
    with warnings.catch_warnings(action="error"):
        BatchEnv(1, name).reset(0)
