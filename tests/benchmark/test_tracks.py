"""A track fixes what its rows train with, and a row that does not keep to it is open."""

import pytest

import cv2x_env
from cv2x_agents import Method, compare
from cv2x_agents.experiments.planning import plan
from cv2x_agents.experiments.running import run
from cv2x_agents.reference import IPPO, PPOSettings
from cv2x_env.benchmark.report_sweeps import Sweep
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
    rows = {one.row: (one.track, one.interface, one.reward) for one in load_results([tmp_path])}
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
    found = {one.policy: (one.track, one.off_track) for one in load_results([tmp_path])}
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


def results_of(method, problem="light", over=None):
    """Run a method in this process, which is much quicker than `compare`."""
    nothing = {"settings": {}, "metrics": {}, "anonymous": False, "baselines": False, "imports": ()}
    runs = plan({"mine": method}, [problem], over=over or {}, seeds=1, episodes=1, **nothing)
    return [run([one])[0][0] for one in runs]


def silent(**stated):
    def policy(observations, masks):
        return masks.argmax(axis=2)

    vars(policy).update(stated, training_steps=10)
    return policy


@pytest.mark.parametrize(
    ("stated", "reasons"),
    [
        ({}, ("does not state its interface", "does not state its reward")),
        ({"interface": "raw"}, ("does not state its reward",)),
        ({"reward": "difference"}, ("does not state its interface",)),
        ({"interface": "raw", "reward": "difference"}, ()),
    ],
)
def test_a_factory_without_the_tracks_environment_must_state_what_it_trained_in(stated, reasons):
    (result,) = results_of(Method(lambda scenario, seed: silent(**stated), track="raw"))
    assert (result.track, result.off_track) == ("open" if reasons else "raw", reasons)


def test_a_factory_that_took_the_tracks_environment_shows_its_reward():
    (result,) = results_of(Method(lambda env: silent(), track="raw"))
    assert (result.track, result.reward) == ("raw", "difference")


@pytest.mark.filterwarnings("ignore:.*can have no effect")
def test_a_setting_that_the_reward_never_reads_is_refused():
    doubled = {"revenue": 2.0}
    with pytest.raises(ValueError, match="revenue would have no effect"):
        planned([Method("ippo", track="raw", settings=doubled)])
    with pytest.raises(ValueError, match="margin_unit would have no effect"):
        planned(["ippo", "listen"], settings={"margin_unit": "db"})
    methods = {"a": Method("ippo", track="raw"), "b": Method("ippo", reward="local")}
    assert planned(methods, settings=doubled) == [("a", "raw"), ("b", "")]


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"settings": {"epochs": 1000}}, "trained for 500,000 steps"),
        ({"reward": "local"}, "trained with reward=local"),
        ({"interface": "raw"}, "acts through raw"),
        ({"train_on": ["light"]}, "trained on light"),
        ({"wrappers": ["cv2x_env:BatchWrapper"]}, "has the wrapper"),
    ],
)
def test_a_dry_run_tells_which_rows_will_be_open(options, reason, monkeypatch):
    monkeypatch.setattr("cv2x_agents.experiments.planning.in_new_process", lambda work, *_: work())
    ((_, track),) = planned([Method("ippo", track="guided", **options)])
    assert track.startswith(f"open, as it {reason}")


def test_the_planned_steps_are_those_that_a_training_takes():
    scenarios = [cv2x_env.Scenario(num_pairs=2, max_cycles=length) for length in (10, 20)]
    settings = PPOSettings(epochs=9, num_envs=2, rollout_steps=3)
    learner = IPPO(scenarios, settings)
    learner.learn()
    assert IPPO.planned_steps(scenarios, settings) == learner.curve[-1]["steps"] == 50


@pytest.mark.filterwarnings("ignore:x had no effect")
def test_a_sweep_of_a_methods_setting_stays_on_its_track_and_says_so():
    def factory(env, reward_used="difference"):
        return silent(reward=reward_used)

    kept, left = results_of(
        Method(factory, track="raw"), over={"mine.reward_used": ["difference", "fair"]}
    )
    assert (kept.track, left.off_track) == ("raw", ("trained with reward=fair",))
    assert Sweep("x", [(1, kept)]).table().rows[0][0] == "mine@raw"
    sweep = Sweep("x", [(1, kept), (2, left)])
    assert "open, as it trained with reward=fair" in sweep.table().rows[0][0]
    assert {row["value"]: row["track"] for row in sweep.points()} == {1: "raw", 2: "open"}
    (elsewhere,) = results_of(Method(factory, track="raw"), over={"num_pairs": [3]})
    assert elsewhere.off_track == ("is on a task outside the tracks",)
    assert Sweep("x", [(3, elsewhere)]).table().rows[0][0] == "mine"


@pytest.mark.parametrize(
    ("method", "settings", "message"),
    [
        ("ippo", {"ippo.v2i_weight": 0.5}, "belongs to CV2X-Manhattan"),
        ("ippo", {"v2i_weight": 0.5}, "belongs to CV2X-Manhattan"),
        ("ippo", {"ipo.track": "raw"}, "track is given for an unknown policy 'ipo'"),
        (Method("ippo", wrappers=["Thrifty"]), {}, "module:name"),
    ],
)
def test_an_error_names_the_real_mistake(method, settings, message):
    with pytest.raises(ValueError, match=message):
        planned([method], settings=settings)
