"""Run folders: resuming, refusing to overwrite, and reading what a release stored."""

import json
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import deque
from pathlib import Path

import filelock
import numpy as np
import pytest
import torch
from helpers import EXAMPLES
from separate_dqn import Dueling

from cv2x_agents.catalogue import learner_class
from cv2x_agents.paper.training_env import TrainingEnv
from cv2x_agents.runs import Run, StoredPolicy, train
from cv2x_agents.runs.files import read_tensors, write_tensors
from cv2x_agents.runs.migrations import upgrade_run
from cv2x_env import (
    BatchEnv,
    BatchWrapper,
    Manhattan,
    Scenario,
    Sidelink,
    evaluate,
)

STORED = Path(__file__).parents[1] / "data" / "format_1"
Q_SETTINGS = {"warmup_steps": 10, "memory_size": 40, "hidden_units": 8, "activation_epoch": 5}


def small_run(learner, world="persistent"):
    scenario = Scenario(
        num_pairs=6, inactive_pairs=[5], world=world, max_cycles=7, update_period_ms=9
    )
    settings = {"imitation_epochs": 0, "num_envs": 4} if learner == "shared-ppo" else Q_SETTINGS
    return Run(learner, scenario, learner_class(learner).settings_type(epochs=20, **settings), 3)


def planned_for(folder, epochs):
    """Make a copy of a finished run look as if it had been stopped before this many epochs."""
    stored = json.loads((folder / "run.json").read_text())
    stored["settings"]["epochs"] = epochs
    (folder / "run.json").write_text(json.dumps(stored))
    return folder


def contents(folder):
    return [(folder / name).read_bytes() for name in ("weights.safetensors", "curve.csv")]


@pytest.mark.parametrize("world", ["persistent", "fresh"])
@pytest.mark.parametrize("learner", ["dqn", "dqn-no-mode", "federated-dqn", "shared-ppo"])
def test_resuming_ends_like_an_unbroken_run(tmp_path, learner, world):
    def interrupt(trained):
        if trained.epoch in (1, 5, 16):
            raise KeyboardInterrupt

    run = small_run(learner, world)
    train(run, tmp_path / "whole")
    for resume in (False, True, True):
        with pytest.raises(KeyboardInterrupt):
            train(
                run,
                tmp_path / "broken",
                resume=resume,
                checkpoint_period_s=0,
                after_epoch=interrupt,
            )
    train(run, tmp_path / "broken", resume=True)
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


@pytest.mark.integration
def test_a_killed_run_resumes_from_the_command_line(cv2x, tmp_path):
    program = (
        "from cv2x_agents import runs; from cv2x_agents.paper import dqn;"
        "from cv2x_env import Scenario;"
        "scenario = Scenario(num_pairs=2, world='persistent');"
        "run = runs.Run('dqn', scenario, dqn.DQNSettings(epochs=10**6), 0);"
        "runs.train(run, 'killed', checkpoint_period_s=0)"
    )
    curve = tmp_path / "killed" / "curve.csv"
    with subprocess.Popen([sys.executable, "-c", program]) as process:
        while process.poll() is None and not (
            curve.exists() and curve.read_text().count("\n") > 25
        ):
            time.sleep(0.01)
        process.kill()
    epochs = curve.read_text().count("\n") + 20
    assert cv2x("train", "dqn", "--out", "killed", "--resume", "--epochs", epochs)[0] == 0
    assert (
        cv2x("train", "dqn", "--out", "whole", "--set", "num_pairs=2", "--epochs", epochs)[0] == 0
    )
    assert contents(tmp_path / "killed") == contents(tmp_path / "whole")


def test_an_existing_run_is_never_overwritten(tmp_path):
    run = small_run("dqn")
    train(run, tmp_path)
    before = contents(tmp_path)
    with pytest.raises(FileExistsError, match="--resume"):
        train(run, tmp_path)
    with pytest.raises(ValueError, match="its seed is 3, not 4"):
        train(Run(run.learner, run.scenario, run.settings, 4), tmp_path, resume=True)
    with filelock.FileLock(tmp_path / ".lock"), pytest.raises(ValueError, match="another process"):
        train(run, tmp_path, resume=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("older_checkpoint", [False, True])
def test_resuming_never_replaces_more_training_by_less(cv2x, tmp_path, older_checkpoint):
    command = ("train", "dqn", "--out", "run", "--set", "num_pairs=2", "--epochs")
    checkpoint = tmp_path / "run" / "checkpoint.safetensors"
    cv2x(*command, 2)
    older = checkpoint.read_bytes()
    cv2x(*command, 9, "--resume")
    before = contents(tmp_path / "run")
    checkpoint.write_bytes(older) if older_checkpoint else checkpoint.unlink()
    for epochs in (3, 12):
        assert cv2x(*command, epochs, "--resume")[0] == 1
    assert contents(tmp_path / "run") == before


@pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_in_mid_epoch_writes_a_checkpoint_and_names_resume(
    cv2x, tmp_path, monkeypatch, number
):
    command, step, calls = (
        ("train", "dqn", "--set", "num_pairs=2", "--epochs", 40),
        TrainingEnv.step,
        [],
    )

    def interrupted(world, actions):
        calls.append(None)
        if len(calls) == 305:
            signal.raise_signal(number)
        return step(world, actions)

    monkeypatch.setattr(TrainingEnv, "step", interrupted)
    # A background shell ignores SIGINT, so restore Python's own handler.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    code, _, err = cv2x(*command, "--out", "broken")
    signal.signal(signal.SIGINT, before)
    assert code == 130 and "--resume" in err
    assert (tmp_path / "broken" / "curve.csv").read_text().splitlines()[-1].startswith("31,")
    cv2x(*command, "--out", "broken", "--resume"), cv2x(*command, "--out", "whole")
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


def test_a_kill_before_the_first_file_leaves_the_folder_usable(tmp_path):
    (tmp_path / ".lock").touch()
    (tmp_path / ".0f3a.partial").write_text('{"format_')
    assert train(small_run("dqn"), tmp_path).epoch == 20


def test_damaged_newer_and_unfitting_runs_are_named(tmp_path):
    train(small_run("dqn"), tmp_path)
    with pytest.raises(ValueError, match="num_pairs=6, but this scenario has num_pairs=10"):
        StoredPolicy.read(tmp_path).build(Scenario())
    (tmp_path / "weights.safetensors").write_bytes(b"\x80\x04not tensors")
    with pytest.raises(ValueError, match=r"weights\.safetensors is damaged"):
        StoredPolicy.read(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 6}))
    with pytest.raises(ValueError, match="format_version 6"):
        StoredPolicy.read(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 1}))
    with pytest.raises(ValueError, match=r"run\.json is damaged: it lacks 'learner'$"):
        StoredPolicy.read(tmp_path)


@pytest.mark.parametrize("learner", ["dqn", "federated-dqn", "shared-ppo"])
def test_format_1_runs_open_and_resume(cv2x, tmp_path, learner):
    folder = shutil.copytree(STORED / learner, tmp_path / learner)
    stored = StoredPolicy.read(folder)
    score = evaluate(stored.build(), episodes=50, scenario=stored.run.scenario).metrics["score"]
    expected = json.loads((STORED / "scores.json").read_text())[learner]
    assert score["mean"] == pytest.approx(expected, abs=0.01)
    before = (folder / "curve.csv").read_text()
    assert cv2x("train", learner, "--out", planned_for(folder, 22), "--resume")[0] == 0
    assert (folder / "curve.csv").read_text().splitlines()[:-2] == before.splitlines()


def test_a_format_1_run_goes_on_as_it_was_trained():
    run = Run.read(STORED / "federated-dqn")
    old = (run.settings.remember, run.settings.centre_by_phase, run.settings.average_targets)
    assert old == ("subframes", False, False)
    assert run.settings.reward_scale == 3 / run.scenario.num_pairs


def test_format_2_files_open_and_resume(cv2x, tmp_path):
    stored = STORED.with_name("format_2")
    scenario = Sidelink(vehicles_per_km=50, rate_hz=20, max_cycles=80)
    assert Sidelink.load(stored / "scenario.toml") == scenario
    folder = shutil.copytree(stored / "double-dqn", tmp_path / "run")
    trained = StoredPolicy.read(folder)
    assert trained.run.scenario.definition.id == "CV2X-Manhattan-v0"
    score = evaluate(trained.build(), trained.run.scenario, 20).metrics["score"]["mean"]
    assert score == pytest.approx(
        json.loads((stored / "result.json").read_text())["metrics"]["score"]["mean"], abs=0.01
    )
    assert cv2x("train", "double-dqn", "--out", planned_for(folder, 3), "--resume")[0] == 0
    assert cv2x("report", stored / "result.json")[0] == 0


@pytest.mark.parametrize("world", ["persistent", "fresh"])
@pytest.mark.parametrize(
    ("learner", "scenario"),
    [
        ("double-dqn", Manhattan(deadline_ms=10, max_cycles=10)),
        (
            "dqn",
            Scenario(num_pairs=4, arrivals="random", steady=True, max_cycles=23, reward="fair"),
        ),
        ("dqn", Sidelink(vehicles_per_km=4, rate_hz=50, max_cycles=6, warmup_s=0)),
    ],
)
def test_resuming_is_exact_in_every_environment(tmp_path, learner, scenario, world):
    small = {"hidden_units": 8, "batch_size": 4, "memory_size": 50, "update_period": 3}
    small |= {"warmup_steps": 5, "fingerprint": False}
    runs = [
        Run(
            learner,
            scenario.replace(world=world),
            learner_class(learner).settings_type(epochs=n, **small),
            1,
        )
        for n in (3, 6)
    ]
    train(runs[1], tmp_path / "whole")
    train(runs[0], tmp_path / "broken"), train(runs[1], tmp_path / "broken", resume=True)
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


class Normalised(BatchWrapper):
    """State of every usual kind: a nested object, a generator, a queue, a count, and a switch."""

    class Mean:
        def __init__(self):
            self.value, self.count = np.float32(0), 0

    def __init__(self, env):
        super().__init__(env)
        self.mean, self.rng, self.resets = self.Mean(), np.random.default_rng(0), 0
        self.delayed = deque(maxlen=2)

    def reset(self, seed=None, options=None):
        self.resets += 1
        self.delayed.clear()
        return super().reset(seed, options)

    def action(self, actions):
        self.delayed.append(actions * (self.rng.random(actions.shape) < 0.8))
        return self.delayed[0]

    def observation(self, observations, info):
        self.mean.count += 1
        self.mean.value = (
            self.mean.value + (observations.mean() - self.mean.value) / self.mean.count
        )
        space = self.observation_space
        return (observations - self.mean.value / 4).clip(space.low, space.high)


class Bursts:
    """Arrivals that remember their last gap."""

    gap_ms = 10

    def __call__(self, rng, pairs):
        self.gap_ms = 10 + (self.gap_ms + rng.integers(9)) % 7
        return np.full(len(pairs), self.gap_ms)


@pytest.mark.parametrize("world", ["persistent", "fresh"])
@pytest.mark.parametrize(
    "make",
    [
        lambda **more: Normalised(BatchEnv(1, num_pairs=3, update_period_ms=4, **more)),
        lambda **more: BatchEnv(1, num_pairs=3, interface="shortlist", **more),
        lambda **more: Normalised(BatchEnv(1, "manhattan-4", max_cycles=7, deadline_ms=5, **more)),
        lambda **more: BatchEnv(
            1, num_pairs=3, update_period_ms=4, arrivals=Bursts(), max_cycles=10, **more
        ),
    ],
    ids=["wrapper", "interface", "manhattan", "part"],
)
def test_resuming_is_exact_with_all_that_a_learner_trains_in(tmp_path, make, world):
    def run(epochs):
        small = {"hidden_units": 8, "warmup_steps": 5, "memory_size": 50, "epochs": epochs}
        return Run("dqn", make(world=world), learner_class("dqn").settings_type(**small), 1)

    train(run(9), tmp_path / "whole")
    train(run(5), tmp_path / "broken"), train(run(9), tmp_path / "broken", resume=True)
    assert contents(tmp_path / "broken") == contents(tmp_path / "whole")


def test_a_stored_policy_is_evaluated_with_what_its_wrappers_learnt(tmp_path):
    env, settings = Normalised(BatchEnv(1, "k5")), learner_class("dqn").settings_type(epochs=4)
    learner = train(Run("dqn", env, settings, 0), tmp_path)
    stored, forgetful = StoredPolicy.read(tmp_path).build(), learner.policy()
    del forgetful.wrapper_state
    expected = evaluate(forgetful, learner.env.around(BatchEnv(1, "k5")), 5)
    trained = learner.env.wrappers()[0]
    np.testing.assert_equal(evaluate(stored, env, 5).per_episode, expected.per_episode)
    assert evaluate(forgetful, env, 5).metrics != expected.metrics and trained.resets == 4


def test_state_that_cannot_be_saved_is_refused_and_leaves_no_checkpoint(tmp_path):
    class Counts(BatchWrapper):
        def reset(self, seed=None, options=None):
            self.lock = threading.Lock()
            return super().reset(seed, options)

    run = Run("dqn", Counts(BatchEnv(1, "k5")), learner_class("dqn").settings_type(epochs=1), 0)
    with pytest.raises(ValueError, match=r"Counts\.lock would be lost"):
        train(run, tmp_path)
    assert not (tmp_path / "checkpoint.safetensors").exists()


class Scaled(BatchWrapper):
    def __init__(self, env, factor):
        super().__init__(env)
        self.factor = factor

    def reward(self, rewards, info):
        return rewards * np.sum(self.factor)


@pytest.mark.parametrize("kind", [float, lambda x: [x], lambda x: np.full(2, x)])
def test_resuming_with_an_edited_wrapper_is_refused(tmp_path, kind):
    def run(epochs, factor):
        settings = learner_class("dqn").settings_type(epochs=epochs, **Q_SETTINGS)
        return Run("dqn", Scaled(BatchEnv(1, num_pairs=2), kind(factor)), settings, 0)

    train(run(1, 2.0), tmp_path)
    with pytest.raises(ValueError, match=r"another Scaled\.factor"):
        train(run(2, 3.0), tmp_path, resume=True)
    assert train(run(2, 2.0), tmp_path, resume=True).epoch == 2


def test_a_checkpoint_without_the_wrappers_state_resumes_only_if_they_have_none(tmp_path):
    settings = learner_class("dqn").settings_type(epochs=1, **Q_SETTINGS)
    for name, wrap in (("plain", lambda env: Scaled(env, 2)), ("learning", Normalised)):
        train(Run("dqn", wrap(BatchEnv(1, num_pairs=2)), settings, 0), tmp_path / name)
        path = tmp_path / name / "checkpoint.safetensors"
        state = read_tensors(path)
        del state["env_state"], state["first_wrapper_state"]  # Format 2 did not have these.
        write_tensors(path, state)
    more = settings.replace(epochs=2)
    plain = Run("dqn", Scaled(BatchEnv(1, num_pairs=2), 2), more, 0)
    assert train(plain, tmp_path / "plain", resume=True).epoch == 2
    with pytest.raises(ValueError, match="does not hold their state"):
        train(
            Run("dqn", Normalised(BatchEnv(1, num_pairs=2)), more, 0),
            tmp_path / "learning",
            resume=True,
        )


def test_a_folder_describes_what_the_learner_trained_on(tmp_path):
    settings = learner_class("iql").settings_type(epochs=1, num_envs=1, updates=1)
    train(Run("iql", "platoon", settings, 0), tmp_path)
    run = Run.read(tmp_path)
    assert (run.interface, run.scenario.continuous_power) == ("shortlist", False)
    assert run.scenario.reward == StoredPolicy.read(tmp_path).build().reward == "difference"


@pytest.mark.parametrize("learner", ["dqn", "double-dqn", "federated-dqn"])
@pytest.mark.parametrize("version", [3, 4])
def test_a_stopped_dqn_ends_as_it_did_in_the_release_that_began_it(tmp_path, version, learner):
    stored = STORED.with_name("stopped_dqns") / f"format_{version}" / learner
    folder = shutil.copytree(stored, tmp_path / "run")
    halfway = StoredPolicy.read(folder).weights
    resumed = train(Run.read(folder), folder, resume=True).weights()
    expected = read_tensors(stored / "final_weights.safetensors")
    torch.testing.assert_close(resumed, expected, rtol=0, atol=1e-5)
    assert (halfway["output_bias"] - expected["output_bias"]).abs().max() > 1e-3


@pytest.mark.integration
def test_a_run_does_not_resume_on_an_edited_trace(cv2x, tmp_path):
    def write(speed):
        rows = (f"{t} {n} {9 * n + speed * t} 2\n" for t in range(5) for n in range(20))
        (tmp_path / "road.txt").write_text("".join(rows))

    command = ("train", "dqn", "--trace", "road.txt", "--set", "num_pairs=2", "--epochs")
    write(10)
    assert cv2x(*command, 2)[0] == 0
    write(11)
    assert "the content of its trace has changed" in cv2x(*command, 4, "--resume")[2]


def test_format_3_files_open_and_resume(cv2x, tmp_path):
    stored, own = (
        STORED.with_name("format_3"),
        ("--wrapper", f"{EXAMPLES}/own_wrapper.py:PaidForSuccess"),
    )
    folder = shutil.copytree(stored / "qmix", tmp_path / "run")
    expected = json.loads((stored / "result.json").read_text())
    found = json.loads(cv2x("evaluate", folder, "--episodes", 200, "--json", *own)[1])
    assert found["interface"] == expected["interface"] == "shortlist"
    assert found["metrics"]["score"] == pytest.approx(expected["metrics"]["score"], abs=0.01)
    assert cv2x("train", "qmix", "--out", planned_for(folder, 4), "--resume", *own)[0] == 0
    assert "(shortlist, in PaidForSuccess)" in cv2x("report", stored / "result.json")[1]


def test_format_4_files_open_and_resume(cv2x, tmp_path):
    """Of `federated-ppo` with a strategy, among other platoons."""
    stored = STORED.with_name("format_4")
    folder = shutil.copytree(stored / "federated-ppo", tmp_path / "run")
    expected = json.loads((stored / "result.json").read_text())
    found = json.loads(cv2x("evaluate", folder, "--episodes", 200, "--json")[1])
    assert found["bytes_uploaded"] == expected["bytes_uploaded"] == 4056
    for name in ("mine_score", "others_score"):
        assert found["metrics"][name] == pytest.approx(expected["metrics"][name], abs=0.01)
    part = ("--part", f"strategy={EXAMPLES}/strategies.py:RandomShare")
    printed = cv2x("train", "federated-ppo", "--out", planned_for(folder, 6), "--resume", *part)[1]
    assert "uploaded 8,112 bytes" in printed
    assert "worse_side_score" in cv2x("report", stored / "result.json")[1]


def test_a_format_5_run_with_an_own_network_opens_and_resumes(tmp_path):
    stored = STORED.with_name("format_5") / "dqn"
    folder = shutil.copytree(stored, tmp_path / "run")
    policy = StoredPolicy.read(folder, network=Dueling).build()
    assert (policy.training_steps, policy.reward) == (40, "paper")
    resumed = train(Run.read(folder, network=Dueling), folder, resume=True).weights()
    expected = read_tensors(stored / "final_weights.safetensors")
    torch.testing.assert_close(resumed, expected, rtol=0, atol=1e-5)


def test_an_older_dqn_keeps_the_network_that_it_got_by_default():
    stored = json.loads((STORED.with_name("stopped_dqns") / "format_4/dqn/run.json").read_text())
    for double, network in ((False, None), (True, "mlp")):
        stored["settings"]["double"] = double
        assert upgrade_run(stored, learner_class("dqn"))["settings"]["network"] == network


@pytest.mark.parametrize(
    ("folder", "name"), [("format_3/qmix", "network"), ("format_1/dqn", "hidden_units")]
)
def test_an_older_runs_defaults_are_still_the_defaults(folder, name):
    """A program that made the run builds those settings again when it resumes."""
    stored = json.loads((STORED.parent / folder / "run.json").read_text())
    stored["settings"][name] = {"network": "mlp", "hidden_units": 256}[name]
    kind = learner_class(stored["learner"])
    assert upgrade_run(stored, kind)["settings"][name] == getattr(kind.settings_type(), name)


def test_a_format_1_scenario_opens():
    assert Scenario.load(STORED / "scenario.toml") == Scenario(num_pairs=7, inactive_pairs=[6])


def stored_as_format_4(folder, change):
    """Rewrite a run.json as the release of that format would have written it."""
    stored = json.loads((folder / "run.json").read_text()) | {"format_version": 4}
    change(stored)
    (folder / "run.json").write_text(json.dumps(stored))


@pytest.mark.parametrize("interface", ["raw", "shortlist"])
def test_the_weights_correct_a_run_that_did_not_store_its_learners_defaults(tmp_path, interface):
    def as_given(stored):
        stored["interface"] = "raw"
        stored["scenario"]["reward"] = "paper"

    scenario = Scenario(num_pairs=2)
    source = BatchEnv(1, scenario) if interface == "raw" else scenario
    settings = learner_class("ippo").settings_type(epochs=1, num_envs=1, network="mlp")
    train(Run("ippo", source, settings, 0), tmp_path)
    stored_as_format_4(tmp_path, as_given)
    policy = StoredPolicy.read(tmp_path).build()
    reward = "paper" if interface == "raw" else "difference"
    assert (policy.interface, policy.reward) == (interface, reward)
    assert train(Run.read(tmp_path), tmp_path, resume=True).env.interface == interface


def test_a_run_from_before_the_split_of_traces_goes_on_in_the_whole_trace(tmp_path):
    rows = (f"{t} {n} {9 * n + 10 * t} 2\n" for t in range(5) for n in range(20))
    (tmp_path / "road.txt").write_text("".join(rows))
    scenario = Scenario(num_pairs=2, trace=str(tmp_path / "road.txt"), trace_evaluation_share=0)
    settings = learner_class("dqn").settings_type(epochs=2, **Q_SETTINGS)
    folder = tmp_path / "run"
    train(Run("dqn", scenario, settings, 0), folder)
    stored_as_format_4(folder, lambda stored: stored["scenario"].pop("trace_evaluation_share"))
    assert "trace_evaluation_share=0.0" in StoredPolicy.read(folder).build().trained_on
    with pytest.raises(ValueError, match=r"its trace_evaluation_share is 0\.0"):
        split = scenario.replace(trace_evaluation_share=0.3)
        train(Run("dqn", split, settings, 0), folder, resume=True)
    assert train(Run.read(folder), folder, resume=True).scenario == scenario


@pytest.mark.parametrize(("version", "cap_ms"), [(4, 1_000_000), (5, None)])
def test_a_run_that_was_paid_for_ages_without_a_cap_goes_on_without_one(version, cap_ms):
    scenario = {"objective": "age", "age_cap_ms": None}
    stored = {"format_version": version, "settings": {}, "scenario": scenario}
    assert upgrade_run(stored, learner_class("ippo"))["scenario"]["age_cap_ms"] == cap_ms
