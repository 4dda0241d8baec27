"""A run does what was asked, its row says what it did, and nothing is lost."""

import csv
import json
import re
import sys
import tomllib
from pathlib import Path

import cloudpickle
import numpy as np
import pytest

from cv2x_agents import Method, compare
from cv2x_agents.experiments import running
from cv2x_agents.experiments.planning import plan
from cv2x_agents.reference import IPPO, IQL, PPOSettings
from cv2x_env import TASKS, BatchEnv, BatchWrapper, Manhattan, Task, evaluate
from cv2x_env.benchmark.results import load_results

# No other process can import this module, as none can import a notebook.
cloudpickle.register_pickle_by_value(sys.modules[__name__])
QUICK = {"seeds": 1, "episodes": 2, "jobs": 1}
SIZES = {"payload_bytes": [1060, 4240]}


@pytest.fixture(autouse=True)
def _in_an_empty_folder_without_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(b""))


def silent(observations, masks):
    return 0 * masks[..., 0]


def loads(seed):
    return silent


def takes_a_scenario(scenario, steps=0):
    return silent


class Twice(BatchWrapper):
    def reward(self, rewards, info):
        return 2 * rewards


def trained(folder="."):
    """What each run folder below this one says of its training."""
    return [json.loads(path.read_text()) for path in sorted(Path(folder).rglob("run.json"))]


def test_each_learner_takes_its_own_kind_of_action_in_one_sweep():
    methods = {
        "DQN": "iql",
        "MADDPG": Method("matd3", settings={"algorithm": "maddpg"}),
        "Team": Method(IQL, reward="team", interface="raw"),
        "Random": "random",
    }
    table = compare(methods, "manhattan-4", over=SIZES, epochs=1, **QUICK).fillna({"reward": ""})
    assert table["payload_bytes"].tolist() == [1060, 4240] * 4
    assert table[["method", "reward", "interface"]].values.tolist()[::2] == [
        ["DQN", "difference", "shortlist"],
        ["MADDPG", "difference", "shortlist"],
        ["Team", "team", "raw"],
        ["Random", "", "raw"],
    ]
    assert (table["training_steps"] > 0).tolist() == [True] * 6 + [False] * 2
    powers = {(run["learner"], run["scenario"]["continuous_power"]) for run in trained()}
    assert powers == {("iql", False), ("matd3", True)}
    alone = evaluate(
        running.built_in_policy("random", "manhattan-4", 0, {}),
        Manhattan(payload_bytes=4240),
        2,
        anonymous=TASKS["manhattan-4"].anonymous,
    )
    assert table["score"].iloc[-1] == alone.metrics["score"]["mean"]


def test_a_mixer_enters_the_platoon_task_and_its_folder_is_evaluated_there(cv2x):
    (row,) = compare(["qmix"], "platoon", epochs=1, **QUICK).to_dict("records")
    assert (row["task"], row["task_version"]) == ("platoon", TASKS["platoon"].version)
    (folder,) = Path("runs/compare/policies").iterdir()
    again = json.loads(cv2x("evaluate", folder, "--episodes", 2, "--json")[1])
    assert again["task"] == "platoon" and again["metrics"]["score"]["mean"] == row["score"]


@pytest.mark.parametrize(
    ("methods", "more", "words"),
    [
        ({"a": Method(takes_a_scenario, wrappers=[Twice])}, {}, "cannot receive the wrapper Twice"),
        ({"a": Method(loads, reward="team")}, {}, "a does not train here, so it takes no reward"),
        ({"a": Method(loads, train_on="manhattan-8")}, {}, "takes no train_on"),
        ({"a": Method("random", reward="team")}, {}, "takes no reward"),
        ({"a": Method(silent, settings={"steps": 1})}, {}, "a policy already"),
        ({"a": Method(takes_a_scenario, settings={"step": 1})}, {}, "did you mean 'steps'"),
        ({"a": Method(takes_a_scenario, train_on=["manhattan-4"] * 2)}, {}, "one of 2 scenarios"),
        ({"a": Method("fixed-rb", interface="shortlist")}, {}, "takes no interface"),
        ({"a": Method("iql", settings={"payload_bytes": 9})}, {}, "all rows share"),
        ({"a": Method("iql", train_on="light")}, {}, "cannot be evaluated in"),
        (
            {"a": Method("iql", reward="team")},
            {"over": {"reward": ["team"]}},
            "set for a and swept",
        ),
        (["iql"], {"over": SIZES, "settings": {"payload_bytes": 9}}, "both set and swept"),
        (["random"], {"over": {"speed_kmh": [10, 120]}}, "fading_correlation"),
        (["random"], {"over": {"reward": ["team", "difference"]}}, "nothing here trains"),
        (["random"], {"over": {"payload_bytes": 9}}, "a list of values"),
        (["random"], {"epochs": 3}, "no policy here takes it"),
        ({"a": Method("dqn", train_on=["manhattan-4"] * 2)}, {}, "trains on one scenario"),
        (["iql"], {"settings": {"continuous_power": True}}, "needs discrete actions"),
        ({"a": Method("random", wrappers=[Twice])}, {}, "Twice would never run"),
        (["random", "random"], {}, "two policies are named"),
        ([], {}, "at least one policy"),
    ],
)
def test_what_cannot_be_done_as_asked_is_refused_before_any_work(methods, more, words):
    with pytest.raises(ValueError, match=words):
        compare(methods, "manhattan-4", **more)
    assert not list(Path().iterdir())


@pytest.mark.parametrize("over", [None, SIZES])
def test_an_output_that_cannot_be_written_is_found_before_the_work(monkeypatch, over):
    Path("file").touch()
    monkeypatch.setattr(running, "run", lambda *_: pytest.fail("it began to work"))
    with pytest.raises((OSError, ValueError), match="file"):
        compare(["random"], "manhattan-4", over=over, out="file/inside", **QUICK)


def test_a_second_sweep_keeps_the_firsts_lines_and_a_second_training_its_weights():
    for policy in ("fixed-rb", "random"):
        compare([policy], "manhattan-4", over=SIZES, **QUICK)
    table = csv.DictReader(Path("runs/compare/sweep.csv").read_text().splitlines())
    assert {row["policy"] for row in table} == {"fixed-rb", "random"}
    for discount in (0.1, 0.2):
        compare([Method("iql", settings={"discount": discount})], "k5", epochs=1, out="b", **QUICK)
    assert sorted(run["settings"]["discount"] for run in trained("b")) == [0.1, 0.2]
    (older,) = Path("b/superseded").glob("iql*.json")
    assert (
        trained(Path("b", json.loads(older.read_text())["run_folder"]))[0]["settings"]["discount"]
        == 0.1
    )


@pytest.mark.integration
def test_a_training_that_differs_only_by_what_we_cannot_see_keeps_its_weights():
    class Mine(IQL):
        def loss(self, values, *rest):
            return super().loss(values, *rest) + float(Path("weight").read_text()) * values.mean()

    for weight in ("0", "10"):
        Path("weight").write_text(weight)
        compare([Mine], "manhattan-4", epochs=2, **QUICK)
    assert len({path.read_bytes() for path in Path().rglob("weights.safetensors")}) == 2


@pytest.mark.integration
def test_a_wrapper_runs_in_its_own_row_alone():
    class Noting(BatchWrapper):
        def reward(self, rewards, info):
            Path(f"used with {self.scenario.reward}").touch()
            return rewards

    def train(env):
        env.reset(seed=0)
        env.step(np.zeros((1, 4), int))
        return silent

    methods = {"mine": Method(train, wrappers=[Noting], reward="team"), "plain": "iql"}
    table = compare(methods, "manhattan-4", epochs=1, **QUICK)
    assert table["wrappers"].fillna("").tolist() == ["Noting", ""]
    assert [path.name for path in Path().glob("used*")] == ["used with team"]


@pytest.mark.integration
def test_a_row_says_nothing_that_we_do_not_know():
    methods = {"loads": loads, "ready": silent, "met it": Method(takes_a_scenario, train_on="same")}
    compare(methods, "transfer-road", **QUICK)
    found = {
        run.policy: (run.trained_on, run.reward, run.marks)
        for run in load_results(["runs/compare"])
    }
    assert found == {
        "loads": (None, None, ()),
        "ready": (None, None, ()),
        "met it": ("transfer-road", None, ("trained there",)),
    }


@pytest.mark.integration
def test_a_factory_that_trains_on_another_reward_than_it_was_asked_to_fails():
    def train(scenario):
        return IPPO(scenario.replace(reward="difference"), PPOSettings(epochs=1)).policy()

    with pytest.raises(ValueError, match="trained with reward=difference, and not with team"):
        compare([train], "manhattan-4", over={"reward": ["team", "difference"]}, **QUICK)


def test_a_variant_of_a_held_out_task_counts_as_that_task():
    shorter = TASKS["transfer-road"].scenario.replace(max_cycles=100)
    policy = IPPO(shorter, PPOSettings(epochs=1)).policy()
    assert "trained there" in evaluate(policy, "transfer-road", 1).marks
    assert "trained there" not in evaluate(policy, "transfer-traffic", 1).marks


def test_a_policy_is_refused_where_its_actions_mean_other_powers():
    policy = IPPO(BatchEnv(1, "manhattan-4"), PPOSettings(epochs=1)).policy()
    with pytest.raises(ValueError, match="power_levels_dbm was"):
        evaluate(policy, Manhattan(power_levels_dbm=(-100, 5, 15, 23)), 1)


def test_with_no_task_named_a_policy_cannot_tell_which_rows_belong_together():
    grouped = []

    def policy(observations, masks):  # The agents of one drop hear the same base station.
        grouped.append((observations[..., 10:20] == observations[:, :1, 10:20]).all())
        return 43 * masks[..., 1]

    assert evaluate(policy, episodes=1).task.name == "light" and not all(grouped)


FILES = {
    "a.toml": 'num_pairs = 3\nreward = "local"\nmax_cycles = 10',
    "b.toml": "num_pairs = 4\nmax_cycles = 10",
    "c.toml": 'num_pairs = 2\nreward = "paper"\nmax_cycles = 10\nmessage_bytes = 300',
}


def as_named(name):
    """Its pairs, bytes and any reward, read without the code under test."""
    values = tomllib.loads(FILES[name]) if name in FILES else {"num_pairs": int(name[1:])}
    return {"message_bytes": 800, "reward": "difference"} | values


@pytest.mark.parametrize("seed", range(12))
def test_what_is_trained_and_evaluated_is_what_the_dry_run_printed(cv2x, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    for name, text in FILES.items():
        Path(name).write_text(text)
    problem, elsewhere = map(str, rng.choice([*FILES, "k5"], 2))
    elsewhere = elsewhere if rng.random() < 0.6 else None
    values = {"num_pairs": [6, 7], "message_bytes": [100, 200], "reward": ["fair", "paper"]}
    swept, *rest = map(str, rng.permutation(list(values)))
    fixed = {key: values[key][0] for key in rest if rng.random() < 0.5}
    is_sweep = rng.random() < 0.6
    points = [{swept: value} for value in values[swept]] if is_sweep else [{}]
    command = ["sweep", "--over", f"{swept}={','.join(map(str, values[swept]))}"] * is_sweep
    command = [*(command or ["benchmark", "--alone"]), "--scenario", problem]
    command[1:1] = ["ippo"]
    command += [word for key, x in fixed.items() for word in ("--set", f"{key}={x}")]
    command += ["--train-on", elsewhere] * bool(elsewhere)
    command += ["--epochs", 1, "--seeds", 1, "--episodes", 1, "--jobs", 1, "--set", "num_envs=2"]
    monkeypatch.setattr("cv2x_agents.experiments.planning.suite_baselines", lambda _: [])

    code, printed, errors = cv2x(*command, "--dry-run")
    assert code == 0 and not Path("runs").exists(), errors
    lines = [re.split(r"\s{3,}", line.strip()) for line in printed.splitlines() if "ippo" in line]
    assert cv2x(*command)[0] == 0
    stored = [json.loads(path.read_text()) for path in sorted(Path().glob("runs/*/results/*"))]
    assert len(lines) == len(stored) == len(points)

    def read(text):
        """A printed scenario, such as "k5 with num_pairs=3", as its pairs and bytes."""
        scenario = BatchEnv(1, text.partition(" with ")[0]).scenario
        changes = {key: int(x) for key, x in re.findall(r"(\w+)=(\d+)", text)}
        return size(scenario.to_dict() | changes)

    def size(settings):
        return settings["num_pairs"], settings["message_bytes"]

    for line, result, point in zip(lines, stored, points, strict=True):
        asked = as_named(problem) | fixed | point
        training = as_named(elsewhere) if elsewhere else asked
        reward = (fixed | point).get("reward", training["reward"])
        (run,) = trained(next(Path("runs").iterdir()) / result["run_folder"])
        assert read(line[2]) == size(run["scenario"]) == size(training)
        assert line[3] == run["scenario"]["reward"] == result["reward"] == reward
        assert line[4] == run["interface"] == result["interface"]
        assert read(line[6]) == size(result["scenario"]) == size(asked)


def test_a_trace_of_the_problem_does_not_reach_the_training():
    trace = Path(__file__).parents[2] / "examples/grid/fcd.xml.gz"
    method = Method("ippo", train_on="light")
    (row,) = compare([method], "light", settings={"trace": trace}, seeds=1, dry_run=True).iloc
    assert row["trains on"] == "light" and "trace=fcd.xml.gz" in row["evaluated on"]


def test_a_shared_setting_reaches_every_method_that_can_take_it():
    settings = {"steps": 7, "entropy_weight": 0.5, "wrappers": [Twice]}

    def train(env, steps=0):
        return silent

    methods = {"ippo": "ippo", "iql": "iql", "mine": train, "rule": "random", "ready": silent}
    table = compare(methods, "manhattan-4", settings=settings, seeds=1, dry_run=True)
    assert table["settings"].str.contains("entropy_weight=0.5").tolist() == [1, 0, 0, 0, 0]
    assert table["settings"].str.contains(r"\bsteps=7").tolist() == [0, 0, 1, 0, 0]
    assert table["wrappers"].tolist() == ["Twice"] * 3 + [""] * 2


def test_a_learner_with_rewards_of_its_own_takes_none_and_problems_do_not_differ_by_reward():
    with pytest.raises(ValueError, match="makes its own rewards"):
        compare([Method("shared-ppo", reward="fair")], "k5", dry_run=True)
    with pytest.raises(ValueError, match="two problems are named"):
        compare(["iql"], [Manhattan(reward=x) for x in ("team", "difference")], dry_run=True)


def planned(method, problem="manhattan-4", over=SIZES):
    rules = {"seeds": 1, "episodes": 1, "metrics": {}, "anonymous": False, "baselines": False}
    return plan({"a": method}, [problem], over=over, settings={}, imports=(), **rules)[0]


def test_a_line_of_a_sweep_is_one_method_whatever_the_swept_value():
    def scaled(factor):
        return type("Scaled", (BatchWrapper,), {"reward": lambda _, x, info: factor * x})

    others = [
        planned(Method("iql")),
        planned(Method("iql", wrappers=[scaled(2)])),
        planned(Method("iql", wrappers=[scaled(3)])),
        planned(Method("iql"), Manhattan(reward="team")),
    ]
    assert len({str(one.method_settings()) for one in others}) == 4
    assert len({one.base_method for one in others}) == 4
    for key in ("num_envs", "a.num_envs"):  # The epochs follow this setting.
        first, second = (planned(Method("iql"), over={key: [count]}) for count in (10, 20))
        assert first.base_method == second.base_method and first.settings != second.settings


def test_a_sweep_over_functions_shows_their_names_and_rows_names_all_of_a_methods_lines():
    def near(links):
        return 40 + 30 * np.log10(links.distance_m)

    def far(links):
        return near(links) + 40

    over = {"path_loss": [near, far], "payload_bytes": [500, 600]}
    table = compare(["random"], "manhattan-4", over=over, rows=["random"], seeds=1, dry_run=True)
    assert table["path_loss"].tolist() == ["near", "near", "far", "far"]


def test_a_task_of_ones_own_is_ranked_by_the_worse_side_among_others():
    mine = Task("mine", 1, Manhattan(payload_bytes=500))
    assert evaluate(silent, mine, 1, others="random", share=0.5).metric == "worse_side_score"


def test_resuming_under_a_file_that_names_another_reward_is_refused(cv2x):
    for reward in ("paper", "difference"):
        Path(f"{reward}.toml").write_text(f'num_pairs = 2\nreward = "{reward}"')
    assert cv2x("train", "dqn", "--scenario", "paper.toml", "--epochs", 1, "--out", "run")[0] == 0
    again = cv2x("train", "dqn", "--scenario", "difference.toml", "--out", "run", "--resume")
    assert again[0] == 1 and "its reward is paper" in again[2]


def test_records_with_a_users_own_column_are_kept(cv2x):
    command = ("evaluate", "random", "--task", "manhattan-4", "--episodes", 1, "--records", "r.csv")
    assert cv2x(*command)[0] == cv2x(*command)[0] == 0 and not Path("superseded").exists()
    noted = Path("r.csv").read_text().replace("\n", ",note\n")
    Path("r.csv").write_text(noted)
    assert cv2x(*command)[0] == 0 and Path("superseded/r-1.csv").read_text() == noted
