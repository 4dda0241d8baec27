"""A track fixes what its rows train with, and a row that does not keep to it is open."""

import pytest

import cv2x_env
from cv2x_agents import Method, compare
from cv2x_agents.reference import IPPO
from cv2x_env.benchmark.results import load_results

TINY = {"seeds": 1, "episodes": 1, "jobs": 1}
SMALL = {"epochs": 1, "num_envs": 2, "rollout_steps": 5}


def planned(methods, problem="dense", columns=("method", "track"), **options):
    frame = compare(methods, problem, seeds=1, dry_run=True, **options)
    return sorted(map(tuple, frame[list(columns)].values))


def test_a_track_sets_the_interface_and_reward_of_what_trains():
    columns = ("method", "track", "interface", "reward")
    tracks = ["guided", "team", "raw"]
    assert planned(["ippo", "vdn", "listen"], columns=columns, track=tracks) == [
        ("ippo", "guided", "shortlist", "difference"),
        ("ippo", "raw", "raw", "difference"),
        ("ippo", "team", "shortlist", "fair"),
        ("listen", "", "raw", ""),
        ("vdn", "team", "shortlist", "fair"),
    ]
    methods = {"a": "iql", "b": Method("iql", track="team"), "c": Method("iql", track="open")}
    assert planned(methods, track="raw") == [("a", "raw"), ("b", "team"), ("c", "")]


def test_the_leaderboards_rows_run_if_no_policy_is_named():
    rows = planned([], baselines=True)
    assert [track for name, track in rows if name == "iql"] == ["guided", "raw", "team"]
    assert {("vdn", "team"), ("dqn", ""), ("listen", "")} <= set(rows)
    rows = planned([], baselines=True, track="raw")
    assert [row for row in rows if row[1]] == [(x, "raw") for x in ("ippo", "iql", "mappo")]
    assert not {"vdn", "dqn"} & {name for name, _ in rows}


def test_a_learner_sees_its_interface_when_it_chooses_its_settings(monkeypatch):
    seen = []
    settings_for = IPPO.settings_for

    def spy(envs, *more, **changes):
        seen.append((envs[0].interface, envs[0].scenario.reward))
        return settings_for(envs, *more, **changes)

    monkeypatch.setattr(IPPO, "settings_for", spy)
    planned(["ippo"], track=["raw", "team"])
    assert seen == [("raw", "difference"), ("shortlist", "fair")]


@pytest.mark.parametrize(
    ("method", "problem", "message"),
    [
        (Method("qmix", track="guided"), "dense", "enters only track team"),
        (Method("ippo", track="gided"), "dense", "guided"),
        (Method("listen", track="raw"), "dense", "takes no track"),
        (Method("ippo", track="raw"), "sidelink-100", "tracks are on the crossroad"),
    ],
)
def test_what_cannot_enter_a_track_is_refused(method, problem, message):
    with pytest.raises(ValueError, match=message):
        planned([method], problem)


@pytest.mark.integration
def test_one_learner_has_a_row_on_each_track_in_one_folder(tmp_path):
    for track in ("guided", ["team", "raw"], None):
        compare(["ippo"], "light", track=track, settings=SMALL, out=tmp_path, **TINY)
    rows = {run.row: (run.track, run.interface, run.reward) for run in load_results([tmp_path])}
    assert rows == {
        "ippo": ("open", "shortlist", "difference"),
        "ippo@guided": ("guided", "shortlist", "difference"),
        "ippo@team": ("team", "shortlist", "fair"),
        "ippo@raw": ("raw", "raw", "difference"),
    }
    guided = next(tmp_path.glob("policies/ippo-guided-*"))
    frame = compare({"kept": guided}, ["light", "dense"], track="guided", out=tmp_path, **TINY)
    assert frame["track"].tolist() == ["guided", "open"]


@pytest.mark.integration
def test_a_row_that_leaves_its_track_is_open_and_says_why(tmp_path):
    class Idle(cv2x_env.BatchWrapper):
        pass

    def factory(env, steps, states=None):
        """It checks what it was given, and states that it took all the steps."""
        assert steps == 100_000
        assert isinstance(env, cv2x_env.BatchEnv)

        def policy(observations, masks):
            return masks.argmax(axis=2)

        stated = {
            "training_steps": steps,
            "reward": env.scenario.reward,
            "interface": env.interface,
        }
        vars(policy).update(stated | (states or {}))
        return policy

    def stating(**states):
        return Method(factory, settings={"states": states})

    methods = {
        "kept": factory,
        "acts through per-resource": Method(factory, interface="per-resource"),
        "acts through raw": stating(interface="raw"),
        "trained with reward=local": Method(factory, reward="local"),
        "trained with reward=score": stating(reward="score"),
        "has the wrapper Idle": Method(factory, wrappers=[Idle]),
        "trained for 100,001 steps": stating(training_steps=100_001),
        "does not state its training_steps": stating(training_steps=None),
        "trained on dense": Method(factory, train_on="dense"),
    }
    compare(methods, "light", track="team", out=tmp_path, **TINY)
    found = {run.policy: (run.track, run.off_track) for run in load_results([tmp_path])}
    assert found == {name: ("open", (name,)) for name in methods} | {"kept": ("team", ())}
    assert "trained for 100,001 steps" in (tmp_path / "leaderboard.md").read_text()


def test_the_default_suite_is_that_of_the_tracks_and_runs_its_references(cv2x):
    printed = cv2x("benchmark", "ippo", "--episodes", 2, "--dry-run")[1]
    for policy in ("ippo", "uniform", "fair-packing"):
        lines = [line for line in printed.splitlines() if line.split()[:1] == [policy]]
        assert len(lines) == 6 and any("relay, anonymous" in line for line in lines)


def test_a_sweep_takes_one_track_or_varies_it():
    over = {"num_pairs": [4, 5]}
    assert planned(["iql"], columns=("interface",), over=over, track="raw") == [("raw",)] * 2
    rewards = planned(["iql"], columns=("reward",), over={"track": ["guided", "team"]})
    assert rewards == [("difference",), ("fair",)]
    with pytest.raises(ValueError, match="a sweep takes one track"):
        planned(["iql"], over=over, track=["raw", "team"])


@pytest.mark.integration
def test_a_sweep_over_tracks_is_one_line(tmp_path):
    over = {"track": ["guided", "raw"]}
    frame = compare(["ippo"], "k5", over=over, settings=SMALL, out=tmp_path, **TINY)
    found = frame[["track", "interface"]].values.tolist()
    assert found == [["guided", "shortlist"], ["raw", "raw"]]
    assert "@" not in (tmp_path / "sweep.tex").read_text()
