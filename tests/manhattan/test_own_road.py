"""What a paper meets on a road of its own: the curves, the marks, the warnings and the errors."""

import dataclasses
import warnings

import numpy as np
import pytest
from system_models import CSV, SHORT, Drifting, Scaled, Unchanged, drawn, scattered

import cv2x_env
from cv2x_agents import Method, compare
from cv2x_agents.catalogue import learner_class
from cv2x_agents.experiments import running
from cv2x_agents.experiments.jobs import Job
from cv2x_agents.experiments.problems import as_task
from cv2x_agents.experiments.resolving import specify
from cv2x_agents.loading import load_policy
from cv2x_agents.runs import Run, train
from cv2x_env import BatchEnv, BatchWrapper, Drop, LinkModel, Manhattan, Platoons, ScenarioWarning
from cv2x_env.benchmark.report_sweeps import Sweep
from cv2x_env.core.charts import Panel, line_chart

PLACED = {**SHORT, "base_station_position": (0, -50)}
SMALL = {"epochs": 1, "num_envs": 2, "rollout_steps": 3, "hidden_units": 4, "minibatch_size": 20}


def pair_at(distance_m):
    return Drop([(0, 0), (distance_m, 0), (100, 4)], [(0, 1)], [2])


def run_of(problem, options=SMALL, episodes=None):
    method = specify("ippo", "ippo", as_task(problem, {}), options, {})
    return running.run([dataclasses.replace(method, episodes=episodes)])[0][0]


def trained(env, folder):
    kind = learner_class("ippo")
    return train(Run("ippo", kind.default_env(env), kind.settings_type(**SMALL), 1), folder)


def first_action(observations, masks):
    return np.zeros(masks.shape[:2], int)


class Green(BatchWrapper):
    def reward(self, rewards, info):
        return -info["power_mw"]


@pytest.mark.parametrize(
    ("drops", "episodes"),
    [({"drops": [pair_at(10 + 30 * k) for k in range(120)]}, 120), ({"drops": 3}, 101), ({}, 8)],
)
def test_a_curve_ends_at_the_figure_of_the_table(drops, episodes):
    result = run_of(cv2x_env.Task("t", 1, Manhattan(**PLACED, **drops), episodes=episodes))
    assert result.curve[result.training_steps] == pytest.approx(result.metrics, nan_ok=True)


def test_the_curves_of_the_built_in_tasks_stay_short():
    for name, episodes in {"light": 16, "k5": 100, "manhattan-ye": 50, "sidelink-100": 2}.items():
        method = specify("uniform", "uniform", cv2x_env.TASKS[name], {}, {})
        assert running._curve_episodes(method) == episodes


def test_only_a_task_asks_for_a_number_of_episodes():
    scenario = Manhattan(**SHORT)
    assert run_of(scenario, episodes=2).shortfalls == ()
    assert run_of(cv2x_env.Task("t", 1, scenario, episodes=3), episodes=2).shortfalls


@pytest.mark.filterwarnings("ignore::cv2x_env.ScenarioWarning")
def test_trained_there_follows_the_content_of_the_drops(tmp_path):
    def is_marked(drops):
        scenario = Manhattan(**PLACED, drops=drops)
        policy = load_policy(str(tmp_path / "run"), scenario)
        return "trained there" in cv2x_env.evaluate(policy, scenario, 1).marks

    for name in ("road.csv", "copy.csv"):
        (tmp_path / name).write_text(CSV)
    trained(Manhattan(**PLACED, drops=tmp_path / "road.csv"), tmp_path / "run")
    (tmp_path / "road.csv").write_text(CSV.replace("130", "140"))
    positions_m = [(0, 0), (100, 0), (130, 0), (-20.5, 0), (400, 0)]
    same, other = (Drop(positions_m, [(1, 2), (3, 0)], [uplink]) for uplink in (4, 0))
    assert is_marked(tmp_path / "copy.csv")
    assert is_marked([other, same])
    assert not is_marked([other])
    assert not is_marked(tmp_path / "road.csv")


def test_a_learners_own_policy_knows_its_drops(tmp_path):
    scenario = Manhattan(**SHORT, drops=2)
    policy = trained(scenario, tmp_path).policy()
    assert "trained there" in cv2x_env.evaluate(policy, scenario, 1).marks


def test_a_users_score_may_be_negative_under_a_link_model():
    metrics = {"my_score": cv2x_env.per_step(lambda info: -info["power_mw"])}
    scenario = Manhattan(**SHORT, link_model=Unchanged())
    result = cv2x_env.evaluate(first_action, scenario, 2, metrics=metrics)
    assert result.limits("my_score") == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("drops", "is_marked"),
    [
        ({"drops": 3}, True),
        ({"drops": drawn(2)}, True),
        ({"drops": scattered}, False),
        ({"drops": 3, "evaluation_drops": 3}, False),
        ({"drops": drawn(2), "evaluation_drops": drawn(2, seed=1)}, False),
    ],
)
def test_only_a_fixed_set_that_the_training_met_counts_as_trained_there(drops, is_marked):
    marks = run_of(Manhattan(**PLACED, **drops), episodes=1).marks
    assert ("trained there" in marks) == is_marked


def test_a_run_folder_says_what_has_changed_since_its_training(tmp_path):
    held = tmp_path / "held.csv"
    held.write_text(CSV)
    seen = Drop(np.arange(10).reshape(5, 2), [(1, 2), (3, 0)], [4])
    scenario = Manhattan(**PLACED, drops=[seen], evaluation_drops=held, link_model=Scaled(1))
    trained(scenario, tmp_path / "run")
    with warnings.catch_warnings(action="error", category=ScenarioWarning):
        load_policy(str(tmp_path / "run"), scenario)
    with pytest.warns(ScenarioWarning, match="content of link_model differs"):
        policy = load_policy(str(tmp_path / "run"), scenario.replace(link_model=Scaled(2)))
    assert "link_model=another" in policy.trained_on
    held.write_text(CSV.replace("130", "140"))
    with pytest.warns(ScenarioWarning, match="content of evaluation_drops differs"):
        load_policy(str(tmp_path / "run"), scenario)


def test_a_row_names_the_wrapper_that_paid_it(tmp_path):
    scenario = Manhattan(**SHORT, reward="difference")
    assert run_of(scenario, SMALL | {"wrappers": [Green]}, 1).reward == "Green(difference)"
    trained(Green(BatchEnv(1, scenario)), tmp_path)
    assert load_policy(str(tmp_path), scenario).reward == "Green(difference)"


def test_a_long_name_fits_its_figure_and_its_file():
    name = "CV2X-Manhattan-v1 with " + "deadline_ms=25, " * 12
    for panels in (1, 3):
        figure = line_chart([Panel("x", "y", [], name)] * panels)
        figure.draw_without_rendering()
        for axes in figure.axes:
            assert figure.bbox.count_contains(axes.title.get_window_extent().corners()) == 4
    file_name = Job(f"ippo {name} seed 3", 1, {}, dict).file_name
    assert file_name.startswith("ippo-") and "-seed-3-" in file_name


@pytest.mark.parametrize("name", ["gain", "rate", "Gains", "get_rates", "default_control"])
def test_a_link_model_with_a_misspelt_name_is_refused(name):
    value = 1 if name == "default_control" else lambda self, step: 0
    with pytest.raises(ValueError, match=f"Typo.{name} would never be used"):
        Platoons(link_model=type("Typo", (LinkModel,), {name: value})())


def test_a_wrapper_with_a_misspelt_method_is_refused():
    with pytest.raises(ValueError, match="did you mean 'reward'"):
        type("Typo", (BatchWrapper,), {"rewards": Green.reward})(BatchEnv(1, "manhattan-4"))


def test_a_model_may_change_nothing_and_have_helpers():
    idle = type("Idle", (LinkModel,), {"gain": 3.0, "generate": lambda self: 0})()
    helped = type("Helped", (Unchanged,), {"rate": lambda self: 0})()
    for model in (LinkModel(), idle, helped):
        assert Manhattan(link_model=model).link_model is model


def test_settings_without_effect_on_own_drops_are_named():
    scenario = Manhattan(**PLACED, drops=[pair_at(30)], map_scale=2, self_loss_db=90)
    assert scenario.why_unused("map_scale") and scenario.why_unused("self_loss_db")
    relay = Drop([(0, 0), (30, 0), (100, 4)], [(0, 1)], [1])
    for more in ({"drops": scattered}, {"evaluation_drops": [relay]}):
        assert not scenario.replace(**more).why_unused("self_loss_db")
    with pytest.warns(ScenarioWarning, match="give base_station_position") as caught:
        BatchEnv(1, Manhattan(drops=[relay]))
    assert caught[0].filename == __file__


def test_the_command_line_can_take_a_setting_away(tmp_path):
    Manhattan(drops=2, evaluation_drops=3, speed_kmh=9).save(tmp_path / "road.toml")
    task = as_task(tmp_path / "road.toml", {"evaluation_drops": "none", "speed_kmh": "None"})
    assert task.scenario == Manhattan(drops=2)
    assert as_task("k5", {"trace_angle_unit": "none"}).scenario.trace_angle_unit == "none"


def test_a_sweep_over_models_of_one_name_says_how_to_name_them():
    over = {"link_model": [Scaled(1), Scaled(2)]}
    with pytest.raises(ValueError, match="Give each a __name__"):
        compare({"a": Method("random")}, Manhattan(), over=over, dry_run=True)


def test_a_sweep_draws_numbered_names_as_a_line_and_has_learning_curves():
    rule = cv2x_env.evaluate(first_action, Manhattan(**SHORT), 2).result
    learner = dataclasses.replace(rule, policy="learner", curve={5: rule.metrics, 9: rule.metrics})

    def figures(*values):
        with pytest.warns(ScenarioWarning, match="had no effect"):
            return Sweep("model", [(x, run) for x in values for run in (rule, learner)]).figures()

    def places(figure):
        return [list(one.lines[0].get_xdata()) for one in figure.axes[0].containers]

    found = figures("10 dB", "-3 dB", "0 dB")
    assert places(found["score"]) == [[-3, 0, 10]] * 2
    first, second = places(figures("a1.csv", "a2.csv")["score"])
    assert first[0] < second[0] < first[1]
    for name, metric in {"learning_curves": "score", "learning_curves_return": "return"}.items():
        assert len(found[name].axes) == 3
        level, curve = found[name].axes[0].lines
        assert list(curve.get_xdata()) == [5, 9]
        assert level.get_ydata()[0] == pytest.approx(rule.metrics[metric])


def test_errors_name_their_cure(tmp_path):
    class Margin(BatchWrapper):
        added_per_resource = 1

    class Beams(LinkModel):
        controls = cv2x_env.Manhattan().action_space()

    with pytest.raises(ValueError, match="put it inside WithControls"):
        Margin(cv2x_env.WithControls(BatchEnv(1, Manhattan(link_model=Beams()))))
    scenario = Manhattan(**SHORT)
    with pytest.raises(ValueError, match=r"use cv2x_env\.per_step"):
        cv2x_env.evaluate(first_action, scenario, 1, metrics={"e": lambda x: x["rate_mbps"]})
    with pytest.raises(ValueError, match=r"it is given .*power_mw"):
        metrics = {"e": cv2x_env.per_step(lambda x: x["power"])}
        cv2x_env.evaluate(first_action, scenario, 1, metrics=metrics)
    with pytest.raises(ValueError, match="there is no run folder"):
        load_policy(str(tmp_path / "q"), scenario)
    with pytest.raises(ValueError, match=r"cut them off with \[\.\.\., :31\]"):
        cv2x_env.decode_observation(scenario, np.zeros(35))
    (tmp_path / "road.csv").write_text(CSV + "a,5,0,,\n")
    with pytest.raises(ValueError, match="no column named drop"):
        BatchEnv(1, Manhattan(drops=tmp_path / "road.csv"))


def test_the_picture_tells_two_lanes_of_a_long_road_apart():
    env = BatchEnv(1, Manhattan(**PLACED, drops=[pair_at(2000)]))
    env.reset(0)
    axes = env.simulator.viewer().figure(env.snapshot().world(0)).axes[0]
    assert 4 / np.ptp(axes.get_ylim()) > 0.04


@pytest.mark.parametrize("drops", [2, drawn(2), scattered])
def test_persistent_traffic_is_refused_where_it_would_miss_drops(drops):
    with pytest.raises(ValueError, match="would stay in its first drop"):
        BatchEnv(1, Manhattan(**PLACED, drops=drops, world="persistent"))


class Replacing(LinkModel):
    def gains(self, step):
        return np.full_like(step.gains, 1e-9)


class Seeded(LinkModel):
    def gains(self, step):
        return step.gains * np.random.default_rng(step.seeds.tolist()).uniform(0.1, 1)


@pytest.mark.parametrize("kind", [Manhattan, Platoons])
def test_csi_error_is_refused_where_it_would_not_reach_the_models_fading(kind):
    BatchEnv(2, kind(link_model=Scaled(1e-3), csi_error=0.5)).reset(0)
    for model in (Replacing(), Drifting(), Seeded()):
        with pytest.raises(ValueError, match="csi_error blurs only the built-in fading"):
            BatchEnv(2, kind(link_model=model, csi_error=0.5)).reset(0)
