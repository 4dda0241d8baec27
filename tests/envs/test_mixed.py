"""Mixed fleets, against plain roads on which the test itself plays both sides."""

import json
import shutil

import gymnasium
import numpy as np
import pytest
from helpers import SMALL_WORLDS, any_actions
from hypothesis import given, settings
from hypothesis import strategies as st
from pettingzoo.test import parallel_api_test
from scipy import stats

import cv2x_env
from cv2x_agents import runs
from cv2x_agents.catalogue import BY_ENVIRONMENT
from cv2x_agents.loading import load_policy
from cv2x_agents.paper.dqn import DQN
from cv2x_agents.reference import IPPO, QMIX, PPOSettings, QSettings
from cv2x_env import TASKS, BatchEnv, BatchWrapper, Manhattan, Scenario, evaluate
from cv2x_env.benchmark.results import load_results
from cv2x_env.envs.mixed import by_side

pytestmark = pytest.mark.filterwarnings("ignore::cv2x_env.ScenarioWarning")
ROAD = Scenario(num_pairs=6, num_rbs=4, num_ivues=1, max_cycles=30, arrivals="staggered")
WORLDS = [one for name, one in SMALL_WORLDS.items() if name.startswith("CV2X")]
in_each_world = pytest.mark.parametrize("road", WORLDS, ids=lambda one: one.definition.id)


class ByObservation:
    """Its action follows from its own row, so a test can work it out again."""

    def __init__(self, space, interface=None, salt=1):
        self.space, self.interface, self.salt = space, interface, salt

    def __call__(self, observations, masks):
        mixed = np.abs(observations).sum(axis=-1, dtype=float) * 1000 * self.salt
        if self.space.shape:
            return np.cos(mixed[..., None] * np.arange(1, self.space.shape[0] + 1))
        return mixed.astype(int) % self.space.n


def silent(observations, masks):
    return np.zeros(masks.shape[:2], int)


def rows(values, indices):
    return values[np.arange(len(indices))[:, None], indices]


@in_each_world
@pytest.mark.parametrize("interface", ["raw", "shortlist"])
def test_both_sides_play_as_on_a_plain_road(road, interface):
    interface = interface if road.space_layout() else "raw"
    plain = BatchEnv(3, road, autoreset=False, interface=interface)
    theirs = ByObservation(plain.action_space, interface)
    mixed = BatchEnv(3, road, autoreset=False, interface=interface, others=theirs, share=0.4)
    (whole, whole_info), (own, info) = plain.reset(7), mixed.reset(7)
    indices, rng = mixed.simulator.road_indices, np.random.default_rng(0)
    assert mixed.num_agents == round(0.4 * road.num_agents) == own.shape[1]
    for _ in range(road.max_cycles):
        np.testing.assert_array_equal(own, rows(whole, indices))
        for key, values in whole_info.items():
            is_shared = key in plain.simulator.shared_info_keys
            np.testing.assert_array_equal(info[key], values if is_shared else rows(values, indices))
        actions, mine = theirs(whole, None), any_actions(mixed, rng)
        actions[np.arange(3)[:, None], indices] = mine
        whole, all_rewards, _, _, whole_info = plain.step(actions)
        own, rewards, _, _, info = mixed.step(mine)
        np.testing.assert_array_equal(rewards, rows(all_rewards, indices))
    for name, values in plain.metrics().items():
        np.testing.assert_array_equal(mixed.metrics()[name], values)


def test_each_side_keeps_its_own_interface():
    """The shortlist's action 0 and the raw one are both silence, so the two roads must agree."""
    theirs = ByObservation(BatchEnv(1, ROAD, interface="shortlist").action_space, "shortlist")
    raw, listed = (
        evaluate(silent, ROAD, 4, others=theirs, share=0.5, interface=name).per_episode
        for name in ("raw", "per-resource")
    )
    np.testing.assert_array_equal(raw["others_delivery_rate"], listed["others_delivery_rate"])
    assert raw["others_delivery_rate"].mean() > 0.1 and not raw["mine_delivery_rate"].any()


@in_each_world
@pytest.mark.parametrize("anonymous", [False, True])
def test_the_ends_give_the_plain_results_exactly(road, anonymous):
    mine, options = ByObservation(road.action_space()), {"anonymous": anonymous, "records": True}
    for share, side, alone in ((1, "mine_", mine), (0, "others_", load_policy("uniform", road, 3))):
        mixed = evaluate(mine, road, 3, 3, others="uniform", share=share, **options)
        # The others keep their order, also where the user's agents would be shuffled.
        plain = evaluate(alone, road, 3, 3, anonymous=anonymous and share == 1, records=True)
        for name, values in plain.per_episode.items():
            np.testing.assert_array_equal(mixed.per_episode[name], values)
        for name in ("messages", "mean_age_ms"):
            np.testing.assert_array_equal(mixed.per_episode[side + name], plain.per_episode[name])
        assert set(mixed.records["mine"]) == {bool(share)}
        assert mixed.scenario.share == share and mixed.policy == "ByObservation"


@in_each_world
def test_the_sides_add_up_to_the_whole_and_to_the_records(road):
    mine = ByObservation(road.action_space())
    result = evaluate(mine, road, 3, others="uniform", share=0.4, records=True)
    found, records = result.per_episode, result.records
    for side, is_mine in (("mine_", True), ("others_", False)):
        for episode in range(3):
            own = (records["episode"] == episode) & (records["mine"] == is_mine)
            assert found[f"{side}messages"][episode] == own.sum() > 0
            if "prr" in found:
                name, rate = "prr", records["received"][own].sum() / records["receivers"][own].sum()
            else:
                name, rate = "delivery_rate", records["delivered"][own].mean()
            assert found[side + name][episode] == pytest.approx(rate, nan_ok=True)
    np.testing.assert_array_equal(
        found["mine_messages"] + found["others_messages"], found["messages"]
    )
    ages = np.array([found[f"{side}mean_age_ms"] for side in ("mine_", "others_")])
    assert (np.nanmin(ages, 0) <= found["mean_age_ms"]).all()
    assert (found["mean_age_ms"] <= np.nanmax(ages, 0)).all()


def test_ages_by_side_in_a_case_worked_by_hand():
    found = evaluate(silent, ROAD, 5, others="listen", share=1 / 3).per_episode
    np.testing.assert_allclose(found["mine_mean_age_ms"], 30 / 2)
    whole = (2 * found["mine_mean_age_ms"] + 4 * found["others_mean_age_ms"]) / 6
    np.testing.assert_allclose(found["mean_age_ms"], whole)
    assert (found["others_mean_age_ms"] < 15).all() and not found["worse_side_fair_score"].any()
    assert (found["others_fair_score"] > found["fair_score"]).all()


def test_harming_the_others_does_not_pay_in_the_ranking():
    task = TASKS["mixed-nr"]
    road = task.scenario.replace(street_length_m=1050, max_cycles=25, warmup_s=1)
    fair, greedy = (
        evaluate(load_policy(name, "nr-aperiodic"), road, 1).metrics
        for name in ("standard", "best-fixed")
    )
    assert greedy["mine_prr"]["mean"] > fair["mine_prr"]["mean"] + 0.05
    assert greedy[task.metric]["mean"] < fair[task.metric]["mean"] - 0.03


def test_every_drop_deals_the_agents_evenly_and_anew():
    env = BatchEnv(3000, Scenario(num_pairs=5), others=silent, share=0.4)
    env.reset(0)
    first = env.simulator.road_indices.copy()
    counts = np.unique(first, axis=0, return_counts=True)[1]
    assert len(counts) == 10 and stats.chisquare(counts).pvalue > 0.001
    env.reset()
    assert (first == env.simulator.road_indices).all(axis=1).mean() == pytest.approx(0.1, abs=0.03)


@settings(max_examples=15)
@given(st.integers(0, 2**40), st.integers(1, 4))
def test_a_larger_share_keeps_a_smaller_ones_agents_in_any_batch(seed, count):
    small, large = (
        BatchEnv(size, ROAD, others=silent, share=n / 6) for size, n in ((1, count), (3, count + 1))
    )
    small.reset(seed + 2)
    large.reset([0, 1, seed + 2])
    assert set(small.simulator.road_indices[0]) < set(large.simulator.road_indices[2])


def test_a_persistent_drop_keeps_its_sides_and_the_others_their_memory():
    # Load it once, as its fit depends on the episode's length.
    listen = load_policy("listen", ROAD)

    def play(**changes):
        env = BatchEnv(2, ROAD, others=listen, share=0.5, **changes)
        env.reset(1)
        return [env.step(np.full((2, 3), 9))[0] for _ in range(29)]

    np.testing.assert_array_equal(play(world="persistent", max_cycles=10), play(world="persistent"))


def test_the_others_draws_follow_the_seed_and_batches_share_no_memory():
    policy = load_policy("blind", ROAD)
    one, other = (BatchEnv(2, ROAD, others=policy, share=0.5, autoreset=False) for _ in range(2))
    for env in (other, one, other):
        env.reset(4)
    for _ in range(30):
        np.testing.assert_array_equal(*(x.step(np.zeros((2, 3), int))[0] for x in (one, other)))

    def first_choices(seed):
        env = BatchEnv(1, Manhattan(num_vehicles=8), others="random", share=1 / 8)
        env.reset(seed)
        env.step([[0]])
        return env.snapshot().rb[0]

    assert (first_choices(1) != first_choices(2)).sum() > 2


def test_nothing_of_the_others_reaches_the_policy():
    env = BatchEnv(2, ROAD, others="listen", share=0.5, neighbour_range_m=2000)
    plain = BatchEnv(2, ROAD, neighbour_range_m=2000)
    observations, _ = env.reset(0)
    plain.reset(0)
    np.testing.assert_array_equal(env.state(), observations.reshape(2, -1))
    assert env.state_space.shape == env.state().shape[1:]
    on_road = (env.simulator.road_indices + np.array([[0], [6]])).ravel()
    graph, whole = env.graph(), plain.graph().to_networkx()
    assert graph.num_nodes == 6 and graph.edges.shape[1] == 12
    for edge, gain_db in zip(on_road[graph.edges].T, graph.gain_db, strict=True):
        assert whole.edges[tuple(edge)]["gain_db"] == gain_db

    class Peeks(BatchWrapper):
        def observation(self, observations, info):
            return observations * (self.snapshot().rb.sum() >= 0)

    with pytest.raises(ValueError, match=r"a wrapper reads .*snapshot, and in a mixed fleet"):
        evaluate(silent, Peeks(BatchEnv(1, ROAD)), 2, others="blind", share=0.5)
    with pytest.raises(ValueError, match="is centralized, and in a mixed fleet"):
        evaluate(load_policy("fair-packing", "dense"), "dense", 2, others="blind", share=0.5)


def test_the_compact_state_reads_each_agents_own_columns():
    road = Manhattan(num_vehicles=4)
    plain, mixed = (
        BatchEnv(2, road, state="compact", **more)
        for more in ({}, {"others": "random", "share": 0.5})
    )
    for env in (plain, mixed):
        env.reset(3)
    own = len(road.space_layout().own_features)
    expected = rows(plain.state()[:, -4 * own :].reshape(2, 4, own), mixed.simulator.road_indices)
    np.testing.assert_array_equal(mixed.state()[:, -2 * own :].reshape(2, 2, own), expected)


def test_leave_one_out_has_the_others_among_the_senders():
    theirs = ByObservation(ROAD.action_space())
    plain, mixed = BatchEnv(1, ROAD), BatchEnv(1, ROAD, others=theirs, share=1 / 3)
    actions, _ = theirs(plain.reset(0)[0], None), mixed.reset(0)
    mine = mixed.simulator.road_indices[0].tolist()
    senders = [*mine, *(index for index in range(7) if index not in mine)]
    expected = plain.leave_one_out(actions)[0][0][np.ix_([*mine, 6], senders)]
    np.testing.assert_array_equal(mixed.leave_one_out(actions[:, mine])[0][0], expected)


def test_every_api_has_the_users_agents_alone():
    mixing = {"others": "blind", "share": 0.5, "interface": "shortlist"}
    env = cv2x_env.parallel_env(ROAD, **mixing)
    parallel_api_test(env)
    assert env.possible_agents == ["pair_0", "pair_1", "pair_2"] and "mine_score" in env.metrics()
    parallel_api_test(cv2x_env.parallel_env(ROAD, others="blind", share=0.5))
    for made in (
        gymnasium.make(cv2x_env.ENV_ID, scenario=ROAD, **mixing),
        gymnasium.make_vec(cv2x_env.ENV_ID, 2, scenario=ROAD, **mixing),
        gymnasium.make("CV2X-Team-v0", scenario=ROAD, **mixing),
    ):
        made.reset(seed=0)
        actions = made.action_space.sample()
        assert np.shape(actions)[-1] == 3 and made.step(actions)[0] in made.observation_space


@pytest.mark.parametrize(
    ("mixing", "cause"),
    [
        ({"others": "blind", "share": 0.05}, "share=0.05 of 6 agents leaves you no agent"),
        ({"others": "blind", "share": 0.95}, "leaves the others no agent"),
        ({"others": "blind", "share": 0}, "share=0 leaves you no agent"),
        ({"others": "blind", "share": 30}, "share must be between 0 and 1"),
        ({"others": "blind"}, "needs share too"),
        ({"share": 0.5}, "needs others too"),
        ({"others": "sps", "share": 0.5}, "cannot run here: sps is no policy of CV2X-Crossroad"),
        ({"others": "lisen", "share": 0.5}, "did you mean 'listen'"),
        ({"others": "ippo", "share": 0.5}, "ippo must learn first"),
        ({"others": "os:getcwd", "share": 0.5}, "a setting imports no code"),
        ({"others": "no/where", "share": 0.5}, "not a run folder"),
        ({"others": 3, "share": 0.5}, "others must be a policy's name"),
        ({"others": lambda x, masks: masks[0], "share": 0.5}, "cannot run here: .*shape"),
    ],
)
def test_what_cannot_work_is_refused_with_its_cause(mixing, cause):
    with pytest.raises(ValueError, match=cause):
        BatchEnv(2, ROAD, **mixing).reset(0)


@pytest.mark.parametrize("road", WORLDS[1:], ids=lambda one: one.definition.id)
@pytest.mark.integration
def test_every_baseline_plays_either_side_or_says_why_not(road):
    mixed = road.replace(others="uniform", share=0.5)
    for name in BY_ENVIRONMENT[road.definition.id].keys() - {
        "best-constant",
        "best-fixed",
        "cbr-interval",
    }:
        assert evaluate(
            silent if not road.action_space().shape else load_policy("uniform", road),
            road,
            1,
            others=name,
            share=0.5,
        ).metrics["others_messages"]["mean"]
        if name in ("fixed-rb", "load-first", "max-v2v", "central", "max-weight"):
            with pytest.raises(ValueError, match="mixed fleet"):
                evaluate(load_policy(name, mixed), mixed, 1)
        else:
            assert evaluate(load_policy(name, mixed), mixed, 1).metrics["mine_messages"]["mean"]


def test_a_task_lends_its_protocol_and_not_its_name():
    result = evaluate(silent, "dense", 2, others="random-selection", share=0.3)
    assert (result.task, result.anonymous, result.metric) == (None, True, "worse_side_fair_score")
    assert "others_satisfied_rate" in result.labels
    assert evaluate(silent, "dense", 2, others="listen", share=0.5).task.name == "mixed-dense"


class Jitters(BatchWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.rng = np.random.default_rng(0)

    def action(self, actions):
        return actions * (self.rng.random(actions.shape) < 0.8)


@pytest.mark.parametrize("wrapper", [lambda env: env, Jitters])
def test_training_among_the_others_resumes_exactly(tmp_path, wrapper):
    def train(folder, stop=None, resume=False):
        def after_epoch(learner):
            if learner.epoch == stop:
                raise KeyboardInterrupt

        env = wrapper(BatchEnv(1, ROAD, others="listen", share=0.5, interface="shortlist"))
        run = runs.Run("ippo", env, PPOSettings(epochs=4, num_envs=2, rollout_steps=8), 0)
        return runs.train(run, tmp_path / folder, resume=resume, after_epoch=after_epoch).weights()

    with pytest.raises(KeyboardInterrupt):
        train("broken", stop=2)
    whole, resumed = train("whole"), train("broken", resume=True)
    assert all((whole[name] == resumed[name]).all() for name in whole)


@pytest.mark.parametrize("kind", [QMIX, DQN])
def test_other_learners_train_and_are_evaluated_among_them(kind):
    road = ROAD.replace(others="random-selection", share=0.5)
    learner = kind(road, QSettings(epochs=2, num_envs=2) if kind is QMIX else None)
    learner.learn(2)
    assert evaluate(learner.policy(), road, 2).metrics["mine_messages"]["mean"] > 0


def test_a_run_folder_runs_the_others_and_is_known_by_its_content(cv2x, tmp_path):
    def train(seed):
        shutil.rmtree(tmp_path / "files/theirs", ignore_errors=True)
        run = runs.Run("ippo", IPPO.default_env(ROAD), PPOSettings(epochs=1, num_envs=2), seed)
        return runs.train(run, tmp_path / "files/theirs").policy()

    def evaluated(*options):
        return json.loads(cv2x("evaluate", "uniform", "--episodes", 2, "--json", *options)[1])

    policy, file = train(0), tmp_path / "files/road.toml"
    ROAD.save(file)
    named = evaluated("--scenario", file, "--others", "files/theirs", "--share", 0.5)
    given = evaluate(load_policy("uniform", ROAD), ROAD, 2, others=policy, share=0.5)
    assert named["metrics"]["others_mean_age_ms"] == given.metrics["others_mean_age_ms"]
    file.write_text(file.read_text() + 'others = "./theirs"\nshare = 0.5\n')
    assert evaluated("--scenario", file)["scenario_digest"] == named["scenario_digest"]
    train(1)
    again = evaluated("--scenario", file)
    assert (
        again["scenario_digest"] != named["scenario_digest"]
        and again["metrics"] != named["metrics"]
    )


@pytest.mark.integration
def test_a_sweep_draws_the_penetration_figure(cv2x, tmp_path):
    ROAD.save("road.toml")
    options = ("--scenario", "road.toml", "--seeds", 1, "--episodes", 4, "--jobs", 1, "--epochs", 1)
    code, _, errors = cv2x(
        "sweep", "ippo", "uniform", "--others", "uniform", "--over", "share=0,0.5,1", *options
    )
    assert code == 0, errors
    lines = (tmp_path / "runs/sweep/sweep.csv").read_text().splitlines()
    means = {tuple(x[:4]): x[4] for x in (line.split(",") for line in lines)}
    assert (
        means["ippo", "share", "0", "others_score"] == means["uniform", "share", "1", "mine_score"]
    )
    assert (tmp_path / "runs/sweep/penetration.png").is_file()


def test_a_run_that_trained_among_a_users_code_acts_without_it(cv2x, tmp_path):
    (tmp_path / "theirs.py").write_text(
        "def quiet():\n    return lambda x, masks: masks[..., 0] * 0\n"
    )
    mixing = ("--task", "k5", "--others", "theirs.py:quiet", "--share", 0.4)
    assert cv2x("train", "ippo", *mixing, "--epochs", 1, "--out", "run")[0] == 0
    among = json.loads(cv2x("evaluate", "run", *mixing, "--episodes", 2, "--json")[1])
    assert among["metrics"]["others_score"]["mean"] == 0
    assert among["trained_on"] == "k5 with others=quiet, share=0.4"
    assert cv2x("evaluate", "run", "--task", "k5", "--episodes", 2)[0] == 0
    assert "others is the user's own part 'quiet'" in cv2x("evaluate", "run")[2]


def test_at_a_share_of_0_the_others_keep_their_order():
    alone = evaluate(silent, "k10", 8, anonymous=True, others="turns", share=0)
    plain = evaluate(load_policy("turns", "k10"), "k10", 8)
    np.testing.assert_array_equal(alone.per_episode["score"], plain.per_episode["score"])


def test_a_mixer_is_paid_for_the_whole_road():
    env = QMIX.default_env(ROAD.replace(others="random-selection", share=0.5))
    observations, _ = env.reset(0)
    paid = 0
    for _ in range(ROAD.max_cycles):
        _, rewards, _, _, info = env.step(silent(observations, observations))
        paid += rewards[0, 0]
    assert 0 < paid == pytest.approx(info["final_metrics"]["fair_score"][0], rel=1e-4)


@pytest.mark.parametrize(
    ("name", "task"), [("load-first", "platoon"), ("fixed-rb", "manhattan-4"), ("turns", "k10")]
)
def test_a_rule_that_goes_by_index_cannot_be_mine(name, task):
    with pytest.raises(ValueError, match="goes by index"):
        load_policy(name, TASKS[task].scenario.replace(others="uniform", share=0.5))


TELLING = """
import json, os
def make(scenarios):
    with open(os.environ["MET"], "w") as file:
        json.dump([[x.num_pairs, x.traffic, x.others, x.share] for x in scenarios], file)
    return lambda observations, masks: 0 * masks[..., 0]
"""
_FAMILY = [[pairs, "crossroad", None, None] for pairs in (10, 20, 20, 30)]


def _among(share, *names):
    return [[20, "crossroad", name, share] for name in names]


@pytest.mark.integration
@pytest.mark.parametrize(
    ("words", "met"),
    [
        ("benchmark --task transfer-road", _FAMILY),
        ("sweep --task transfer-road --over speed_kmh=50", _FAMILY),
        ("benchmark --task mixed-unknown", _among(0.5, "listen", "random-selection")),
        ("benchmark --task mixed-unknown --share 0.3", _among(0.5, "listen", "random-selection")),
        ("benchmark --task mixed-unknown --train-on same", _among(0.5, "retry")),
    ],
)
def test_a_task_is_kept_out_of_training_or_the_row_is_marked(
    cv2x, tmp_path, monkeypatch, words, met
):
    (tmp_path / "telling.py").write_text(TELLING)
    monkeypatch.setenv("MET", str(tmp_path / "met.json"))
    monkeypatch.setattr("cv2x_agents.experiments.planning.suite_baselines", lambda *_: ())
    command, *options = words.split()
    small = ("--seeds", 1, "--episodes", 1, "--jobs", 1, "--out", tmp_path / "out")
    code, _, errors = cv2x(command, f"mine={tmp_path}/telling.py:make", *options, *small)
    assert code == 0, errors
    assert json.loads((tmp_path / "met.json").read_text()) == met
    (result,) = load_results([tmp_path / "out"])
    assert ("trained there" in result.marks) == ("same" in words)
    assert result.metric.startswith("worse_side_") == ("mixed" in words)


def test_the_worse_side_is_undefined_where_a_side_has_no_message():
    mine, others = ({"score": np.array(x)} for x in ([np.nan, 0.2], [0.9, 0.9]))
    worse = by_side(ROAD.replace(others="uniform", share=0.5), mine, others)["worse_side_score"]
    np.testing.assert_equal(worse, [np.nan, 0.2])


def test_several_scenarios_may_differ_in_their_metrics_and_not_in_their_actions():
    road = SMALL_WORLDS["CV2X-NRSidelink-v0"].replace(interval_choices_ms=(20, 50))
    tiny = PPOSettings(epochs=2, num_envs=1, rollout_steps=2, hidden_units=4)
    learner = IPPO([road, road.replace(objective="age")], tiny)
    learner.learn()
    assert list(learner.curve[0]) == list(learner.curve[1]) and "cost_ms" in learner.curve[0]
    assert [row["scenario"] for row in learner.curve] == [0, 1]
    with pytest.raises(ValueError, match="differ in their actions' meaning"):
        IPPO([road, road.replace(interval_choices_ms=(50, 20))], tiny)
    with pytest.raises(ValueError, match="would not meet all its scenarios"):
        IPPO([road, road], tiny.replace(epochs=1))


@pytest.mark.integration
@pytest.mark.filterwarnings("ignore:.*takes one of 4 scenarios")
def test_a_factory_that_takes_one_scenario_gets_its_reward_and_is_offered_the_first(cv2x, tmp_path):
    (tmp_path / "one.py").write_text(
        "class Agent:\n"
        "    def act(self, observations, masks): return 0 * masks[..., 0]\n"
        "def make(scenario):\n"
        "    assert (scenario.num_pairs, scenario.reward) == (10, 'fair')\n"
        "    return Agent().act\n"
    )
    words = "--task transfer-road --over speed_kmh=50 --set reward=fair --seeds 1 --episodes 1"
    code, _, errors = cv2x("sweep", f"mine={tmp_path}/one.py:make", *words.split(), "--jobs", 1)
    assert code == 0, errors
    (run,) = load_results([tmp_path / "runs/sweep"])
    assert run.settings["trains_on"] == ["light"] and run.trained_on is None
