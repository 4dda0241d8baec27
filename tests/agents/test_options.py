"""Every shared option, in every command: honoured, refused or warned of, and never dropped.

The commands run in this process, and a probe notes what reaches the environments and the policies.
"""

import functools
import itertools
import json
import shlex

import pytest

import cv2x_agents.baselines.crossroad.fitted as fitted
from cv2x_agents.baselines.sidelink.sps import SPS
from cv2x_agents.paper.dqn import DQN
from cv2x_env import BatchEnv, BatchWrapper

WRAPPER = """
import cv2x_env
class Mine(cv2x_env.BatchWrapper):
    def action(self, actions):
        return actions
"""
FEW = "--seeds 1 --episodes 1 --jobs 1"
COMMANDS = {
    "evaluate": "--episodes 1 --records out/records.csv",
    "benchmark": f"{FEW} --alone --out out",
    "sweep": f"{FEW} --over world=fresh --out out",
    "plot": "--episodes 1 --out out",
    "render": "--steps 1 --out out/scene.svg",
    "train": "--epochs 1",
    "tune": "--generations 1",
}
POLICIES = {"train": "dqn", "tune": "blind"}  # The other commands take `uniform`.
SMALL = "--scenario CV2X-Crossroad-v0 --set num_pairs=2"


@pytest.fixture
def run(cv2x, tmp_path, monkeypatch):
    """Run a command; return its exit code, all that it said or wrote, and what the probe saw."""
    seen = {"worlds": [], "wrappers": [], "settings": []}

    def probe(owner, method, kind, note):
        original = getattr(owner, method)

        @functools.wraps(original)
        def noting(self, *arguments, **options):
            answer = original(self, *arguments, **options)
            seen[kind].append(note(self))
            return answer

        monkeypatch.setattr(owner, method, noting)

    probe(BatchEnv, "step", "worlds", lambda env: (env.scenario, env.interface))
    probe(BatchWrapper, "step", "wrappers", lambda wrapper: type(wrapper).__name__)
    for policy in (SPS, DQN):
        probe(policy, "__init__", "settings", lambda x: getattr(x, "settings", None) or x._settings)
    for module in ("planning", "running"):
        place = f"cv2x_agents.experiments.{module}.in_new_process"
        monkeypatch.setattr(place, lambda work, *_: work())
    monkeypatch.setattr("cv2x_agents.experiments.planning.suite_baselines", lambda *_: [])
    monkeypatch.setattr(fitted, "_TRIAL_PAIRS", 2)
    monkeypatch.setattr(fitted, "_TRIAL_PERIODS", 1)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", figure_text)
    (tmp_path / "mine.py").write_text(WRAPPER)

    def run(command, options, policy=None):
        policy = policy or POLICIES.get(command, "uniform")
        code, *said = cv2x(command, policy, *shlex.split(f"{COMMANDS[command]} {options}"))
        files = {p.name: p.read_text(errors="ignore") for p in tmp_path.rglob("*.*") if p.is_file()}
        return code, "".join(said), files, seen

    return run


def figure_text(figure, file, **_):
    """In place of a picture, which takes long to draw: its caption and legend."""
    texts = [*figure.texts, *(text for legend in figure.legends for text in legend.get_texts())]
    texts += [axes.title for axes in figure.axes]
    file.write(json.dumps([text.get_text() for text in texts]).encode())


every_command = pytest.mark.parametrize("command", COMMANDS)


@every_command
@pytest.mark.parametrize("option", ["--scenario", "--task"])
def test_an_id_is_a_scenario_and_set_changes_it(run, command, option):
    code, said, _, seen = run(command, f"{option} CV2X-Crossroad-v0 --set num_pairs=3")
    assert code == 0, said
    assert {(world.num_pairs, world.arrivals) for world, _ in seen["worlds"]} == {(3, "together")}


@every_command
def test_a_wrapper_and_an_interface_reach_the_policy_and_every_output(run, command):
    interface = "raw" if command == "tune" else "shortlist"
    policy = f"named={POLICIES.get(command, 'uniform')}"
    code, said, files, seen = run(
        command, f"{SMALL} --wrapper mine:Mine --interface {interface}", policy
    )
    assert code == 0, said
    assert "Mine" in seen["wrappers"] and interface in {shown for _, shown in seen["worlds"]}
    if command == "train":
        assert "runs/named-0" in said and json.loads(files["run.json"])["interface"] == interface
    elif command != "tune":
        drawn = [name for name in files if name.endswith((".png", ".pdf", ".svg", ".md", ".html"))]
        tables = [name for name in files if name.endswith(".csv") and files[name].strip()]
        assert drawn + tables and all("shortlist, in Mine" in files[name] for name in tables)
        assert all("named (shortlist, in Mine)" in files[name].replace("\\", "") for name in drawn)
        assert command in ("plot", "render") or "named (shortlist, in Mine)" in said


@pytest.mark.parametrize("command", [name for name in COMMANDS if name != "train"])
def test_a_rule_says_that_it_runs_without_an_interface(run, command):
    code, said, _, seen = run(command, f"{SMALL} --interface shortlist", "blind")
    assert code == 0 and "blind knows the environment's own spaces only" in said
    assert {shown for _, shown in seen["worlds"]} == {"raw"}


@every_command
def test_a_policys_own_setting_reaches_it_or_is_refused(run, command):
    road = "--scenario CV2X-Sidelink-v0 --set vehicles_per_km=4 --set max_cycles=2 --set warmup_s=0"
    policy, key, world = {
        "train": ("dqn", "discount", SMALL),
        "tune": ("blind", "pace", SMALL),
    }.get(command, ("sps", "keep_probability", road))
    code, said, _, seen = run(command, f"{world} --set mine.{key}=0.25", f"mine={policy}")
    if command == "tune":
        assert code == 1 and "blind takes no settings" in said
    else:
        assert code == 0 and {getattr(settings, key) for settings in seen["settings"]} == {0.25}


@every_command
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--set other.key=1", "key is given for an unknown policy 'other'"),
        ("--set num_pair=3", "did you mean 'num_pairs'"),
        ("--interface short", "choose from raw, per-resource, shortlist"),
    ],
)
def test_what_nobody_takes_is_refused(run, command, options, words):
    code, said, _, seen = run(command, f"--scenario CV2X-Crossroad-v0 {options}")
    assert code == 1 and words in said and not seen["worlds"]


@every_command
def test_a_setting_given_twice_is_refused(run, command):
    code, said, _, seen = run(command, f"{SMALL} --set num_pairs=3")
    assert code == 1 and "num_pairs is given twice" in said and not seen["worlds"]


@pytest.mark.integration
def test_a_baseline_with_a_setting_is_run_and_not_answered_by_its_published_row(cv2x, tmp_path):
    options = "--tasks sidelink-100 --seeds 1 --jobs 1 --set sps.keep_probability=0.8 --out out"
    assert cv2x("benchmark", "blind", *options.split())[0] == 0
    (stored,) = (
        json.loads(path.read_text()) for path in tmp_path.glob("out/results/sps-sidelink*")
    )
    assert stored["settings"]["keep_probability"] == 0.8 and stored["metrics"]["prr"]["mean"] > 0.96


def test_a_task_takes_a_reward_and_stays_the_task(run):
    code, _, files, seen = run("benchmark", "--tasks k5 --set reward=difference --epochs 1", "dqn")
    assert code == 0 and "dqn,False,k5," in files["runs.csv"]
    # It trains on that reward. The evaluation then sums the task's own reward for `return`.
    rewards = itertools.groupby(scenario.reward for scenario, _ in seen["worlds"])
    assert [reward for reward, _ in rewards] == ["difference", "paper"]


@pytest.mark.integration
def test_plot_refuses_options_that_records_cannot_take(cv2x):
    cv2x("evaluate", "packing", "--task", "k5", "--episodes", 2, "--records", "r.csv")
    code, _, said = cv2x("plot", "mine=r.csv", "--task", "k10", "--out", ".")
    assert code == 1 and "every option but --out" in said
    assert cv2x("plot", "mine=r.csv", "--out", ".")[0] == 0
    with open("sinr_cdf.csv") as file:  # noqa: PTH123
        assert file.readlines()[1].strip().split(",")[::3] == ["mine", "centralized"]


def test_resuming_a_finished_run_says_that_it_was_already_trained(cv2x, tmp_path):
    command = ("train", "ippo", "--task", "k5", "--epochs", 1, "--out", tmp_path / "run")
    assert "Trained ippo up to epoch 1." in cv2x(*command)[1]
    assert "ippo was already trained up to epoch 1." in cv2x(*command, "--resume")[1]
