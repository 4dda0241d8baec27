"""The scorers: what they may know, what they are taught, and the weights that ship."""

import subprocess
import sys

import numpy as np
import pytest

from cv2x_agents.catalogue import learner_class
from cv2x_agents.loading import load_policy
from cv2x_agents.pretrained.scorer.crossroad import utility
from cv2x_agents.pretrained.scorer.crossroad.history import History
from cv2x_agents.pretrained.scorer.crossroad.policy import Menu
from cv2x_agents.pretrained.scorer.sidelink.utility import Appraiser
from cv2x_agents.runs import Run, StoredPolicy, train
from cv2x_env import TASKS, BatchEnv, BatchWrapper, Scenario, Sidelink, evaluate
from cv2x_env.worlds.sidelink.spaces import KEEP, encode_action

CROSSROAD = TASKS["light"].scenario.replace(max_cycles=60)
SIDELINK = Sidelink(vehicles_per_km=20, rate_hz=50, num_subchannels=2, max_cycles=40, warmup_s=0)
BOTH = pytest.mark.parametrize(
    ("name", "scenario"), [("crossroad-scorer", CROSSROAD), ("sidelink-scorer", SIDELINK)]
)


def small_settings(name, **changes):
    chosen = {"epochs": 4, "other_tasks": (), "agents_per_task": 40} | changes
    return learner_class(name).settings_type(**chosen)


@pytest.mark.parametrize("scenario", [CROSSROAD, SIDELINK])
def test_other_rows_never_change_a_vehicles_action(scenario):
    env, rng = BatchEnv(6, scenario), np.random.default_rng(0)
    stranger = BatchEnv(6, scenario)
    watched = rng.random((6, env.num_agents)) < 0.3
    honest, deceived = (load_policy("pretrained", scenario) for _ in range(2))
    (observations, info), (false, _) = env.reset(0), stranger.reset(100)
    seen = set()
    for _ in range(scenario.max_cycles - 1):
        actions = honest(observations, info["action_mask"])
        other = deceived(np.where(watched[..., None], observations, false), info["action_mask"])
        np.testing.assert_array_equal(actions[watched], other[watched])
        seen |= set(actions[watched])
        observations, _, _, _, info = env.step(actions)
        false = stranger.step(np.roll(actions, 1))[0]
    assert len(seen) > 5


def test_a_pairs_choice_follows_what_it_hears_and_not_an_rbs_number():
    scenario, rng = CROSSROAD, np.random.default_rng(0)
    rbs = scenario.num_rbs
    order = np.r_[
        rng.permutation(scenario.num_ivues), np.roll(np.arange(scenario.num_ivues, rbs), 2)
    ]
    env, policy = BatchEnv(20, scenario), load_policy("pretrained", scenario)
    env.reset(0)
    for _ in range(12):
        observations = env.step(rng.integers(scenario.num_actions, size=(20, 10)))[0]
    rows = observations.reshape(200, -1)
    moved = np.hstack(
        [rows[:, start + order] for start in (0, rbs, 2 * rbs)] + [rows[:, 3 * rbs :]]
    )
    by_rb = []
    for seen in (rows, moved):
        seen[:, -2:] = 1  # A new message has come.
        actor = policy.actor_type(scenario, policy._network, 200, rng)
        chances = actor.act(seen, 0.1)[1].choice.chances
        by_rb.append(np.stack([chances[:, actor.menu.rb == rb].sum(1) for rb in range(rbs)], 1))
    assert by_rb[0].std(axis=1).mean() > 0.02
    np.testing.assert_allclose(by_rb[0][:, order], by_rb[1], atol=1e-4)


def test_a_pair_knows_from_its_own_load_whether_its_message_can_still_count():
    env, rng = BatchEnv(30, CROSSROAD), np.random.default_rng(0)
    history, menu = History(CROSSROAD, 300), Menu.of(CROSSROAD)
    observations, _ = env.reset(0)
    for clock in range(50):
        rows, view = history.observe(observations.reshape(300, -1))[0], env.snapshot()
        if clock >= CROSSROAD.deadline_ms:  # It lets a message go that it found half over.
            alive = (view.load_bits > 0) & ~view.had_outage
            np.testing.assert_array_equal(rows, np.flatnonzero(alive))
        choices = rng.integers(len(menu.rb), size=len(rows)) * (rng.random(len(rows)) < 0.4)
        history.remember(rows, menu.rb[choices], menu.relayed[choices], np.zeros(len(rows), "f4"))
        actions = np.zeros(300, int)
        actions[rows] = menu.action[choices]
        observations = env.step(actions.reshape(30, 10))[0]


def test_a_choices_utility_is_its_own_prospect_less_its_victims_loss():
    scenario = Scenario(num_pairs=2, num_rbs=3, num_ivues=1, outage_threshold_db=0)
    menu, power_mw = Menu.of(scenario), max(scenario.power_levels_mw)
    loudest = (menu.power_mw == np.float32(power_mw)) & (menu.relayed == 0)
    shared, empty = (np.flatnonzero(loudest & (menu.rb == rb))[0] for rb in (1, 2))
    # Each row is a sender, and each column a receiving end.
    snr = np.array([[99, 49, 1], [24, 199, 1], [1, 1, 1000]])
    gains = np.float32(snr * scenario.noise_mw / power_mw)[None]
    # Pair 1 sends. Both loads are so small that only an outage matters.
    samples = utility.Samples(
        rows=np.arange(2),
        choices=np.array([0, shared]),
        loads=np.float32([0.1, 0.1]),
        weights=np.float32([1, 2]),
        prospects=np.full((2, utility.KNOTS + 1), 0.25, np.float32),
        fading=np.ones((2, 2), np.float32),
    )
    rules, prices = utility.pack_rules(scenario, 0.5), np.float32([[0, 0.1]])
    first = utility.choice_utilities(rules, menu, samples, gains, prices)[0]
    harm = 2 * (199 / 200 - 199 / (199 + 1 + 49))
    expected = [0.25, 99 / (99 + 1 + 24) - 0.5 * harm, 99 / 100 - 0.1]
    assert first[[0, shared, empty]] == pytest.approx(expected, abs=1e-4)


def test_the_resources_utilities_rank_them_as_the_simulator_does():
    scenario = Sidelink(vehicles_per_km=10, rate_hz=50, num_subchannels=2, max_cycles=9, warmup_s=0)
    env, rng = BatchEnv(1, scenario, autoreset=False), np.random.default_rng(0)
    env.reset(0)
    crowded = rng.integers(scenario.num_resources, size=env.num_agents)
    found = []
    for resource in range(scenario.num_resources):
        env.reset(0)
        crowded[0] = resource
        env.step(encode_action(scenario, crowded[None], 0, 0))
        for _ in range(8):
            env.step(np.full((1, env.num_agents), encode_action(scenario, KEEP, 0, 0)))
        found.append(env.metrics()["prr"][0])
    env.reset(0)
    utilities = Appraiser(scenario, 1).utilities(
        env.snapshot().world(0), crowded, np.array([0]), rng
    )
    assert np.corrcoef(utilities[0], found)[0, 1] > 0.8


@pytest.mark.parametrize(
    ("name", "scenario", "metric", "epochs"),
    [("crossroad-scorer", CROSSROAD, "fair_score", 12), ("sidelink-scorer", SIDELINK, "prr", 8)],
)
@pytest.mark.integration
def test_it_learns_from_scratch(name, scenario, metric, epochs):
    learner = learner_class(name)(
        scenario, small_settings(name, epochs=epochs, agents_per_task=200)
    )
    scores = []
    for _ in range(2):
        result = evaluate(learner.policy(), scenario=scenario, episodes=8, anonymous=True)
        scores.append(result.metrics[metric]["mean"])
        learner.learn()
    assert 1 - scores[1] < 0.6 * (1 - scores[0])


@BOTH
def test_resuming_ends_like_an_unbroken_run_and_fits_other_sizes(tmp_path, name, scenario):
    def interrupt(trained):
        if trained.epoch == 2:
            raise KeyboardInterrupt

    run = Run(name, scenario, small_settings(name), 3)
    train(run, tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(run, tmp_path / "broken", after_epoch=interrupt)
    train(run, tmp_path / "broken", resume=True)
    whole, broken = (
        (tmp_path / x / "weights.safetensors").read_bytes() for x in ("whole", "broken")
    )
    assert whole == broken
    size = {"num_pairs": 7, "num_rbs": 8} if scenario is CROSSROAD else {"num_subchannels": 4}
    other = scenario.replace(**size)
    result = evaluate(
        StoredPolicy.read(tmp_path / "whole").build(other), scenario=other, episodes=1
    )
    assert result.metrics["messages"]["mean"] > 0


@BOTH
def test_too_many_agents_are_refused_at_once(name, scenario):
    wide = {"num_rbs": 275} if scenario is CROSSROAD else {"rate_hz": 10, "num_subchannels": 4}
    scenario = scenario.replace(**wide)
    with pytest.raises(ValueError, match="agents_per_task=1000000"):
        learner_class(name)(scenario, small_settings(name, agents_per_task=10**6))


@BOTH
def test_training_refuses_what_it_would_ignore(name, scenario):
    kind = learner_class(name)
    with pytest.raises(ValueError, match="manhattan-4, which is of another environment"):
        kind(scenario, small_settings(name, other_tasks=("manhattan-4",)))
    with pytest.raises(ValueError, match="a wrapper would be lost"):
        kind(BatchWrapper(BatchEnv(1, scenario)), small_settings(name))


@pytest.mark.parametrize(
    ("task", "baseline", "episodes", "margin"),
    [("relay", "listen", 16, 0.02), ("sidelink-200", "sps", 1, 0.04)],
)
@pytest.mark.integration
def test_pretrained_leads_the_rules(task, baseline, episodes, margin):
    ours, theirs = (
        evaluate(load_policy(name, TASKS[task].scenario), task, episodes)
        for name in ("pretrained", baseline)
    )
    assert (ours.per_episode[ours.metric] - theirs.per_episode[ours.metric]).mean() > margin


@pytest.mark.parametrize("change", [{"message_bytes": 200}, {"deadline_ms": 5}, {"num_pairs": 7}])
def test_pretrained_is_refused_where_it_would_misread_its_observations(change):
    other = CROSSROAD.replace(**change)
    with pytest.raises(ValueError, match=f"another {next(iter(change))}"):
        evaluate(load_policy("pretrained", CROSSROAD), other, 1)
    assert evaluate(load_policy("pretrained", other), other, 1).metrics["messages"]["mean"] > 0


@pytest.mark.parametrize(
    ("scenario", "change"),
    [
        (CROSSROAD, {"max_power_dbm": 10}),
        (Scenario(), {"power_levels_dbm": (0, 5, 23)}),
        (SIDELINK, {"rate_hz": 20}),
    ],
)
def test_pretrained_is_refused_where_its_actions_mean_other_things(scenario, change):
    with pytest.raises(ValueError, match=next(iter(change))):
        evaluate(load_policy("pretrained", scenario), scenario.replace(**change), 1)


@pytest.mark.integration
def test_pretrained_needs_no_torch():
    program = (
        "import sys; sys.modules['torch'] = None\n"
        "from cv2x_agents.loading import load_policy; import cv2x_env\n"
        "for task in ('k10', 'k5', 'sidelink-100'):\n"
        "    env = cv2x_env.BatchEnv(1, task); seen, info = env.reset(0)\n"
        "    env.step(load_policy('pretrained', env.scenario)(seen, info['action_mask']))"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
