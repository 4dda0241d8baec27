"""Bad settings, files and actions get an error that names the cause, and change nothing."""

import codecs
import dataclasses

import gymnasium
import numpy as np
import pytest

import cv2x_env
from cv2x_env import ENV_ID, BatchEnv, Scenario
from cv2x_env.core.extras import needs_extra


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"num_pair": 3}, "did you mean 'num_pairs'"),
        ({"num_pairs": 0}, "num_pairs must be between 1 and 1,000"),
        ({"num_pairs": 10**9}, "num_pairs"),
        ({"num_pairs": 2.5}, "num_pairs must be a whole number"),
        ({"num_pairs": True}, "num_pairs"),
        ({"num_rbs": 276}, "num_rbs"),
        ({"num_ivues": 11}, "num_ivues .* num_rbs"),
        ({"num_pairs": 200}, "too few vehicles: num_pairs=200"),
        ({"fast_fading": "no"}, "fast_fading"),
        ({"reward": "papr"}, "reward must be one of"),
        ({"deadline_ms": 11}, "deadline_ms"),
        ({"inactive_pairs": [10]}, "inactive_pairs"),
        ({"power_levels_dbm": [5, 23]}, "num_power_levels=3"),
        ({"power_levels_dbm": [5, 3, 23]}, "power_levels_dbm must rise"),
        ({"trace_start_s": 5}, "trace_start_s needs a trace"),
        ({"scenario": {"num_pairs": 3}}, "scenario must be"),
        ({"render_mode": "ansi"}, "render_mode"),
        ({"num_envs": 10**8}, "num_envs=100,000,000 .* limit of 8 GiB"),
        ({"num_envs": 0}, "num_envs"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(ValueError, match=words):
        BatchEnv(**settings)


@pytest.mark.parametrize("value", [float("nan"), float("inf"), -1e301, {}])
def test_no_setting_takes_nonsense(value):
    for field in dataclasses.fields(Scenario):
        with pytest.raises(ValueError, match=field.name):
            Scenario(**{field.name: value})


def test_the_largest_scenario_runs():
    env = BatchEnv(1, num_pairs=1000, num_rbs=275, num_ivues=275, vehicle_spacing_m=2)
    env.reset(0)
    observations, rewards, *_ = env.step(np.arange(1000)[None] * 2 + 1)
    assert np.isfinite(observations).all() and np.isfinite(rewards).all()


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "utf-8"),
        (codecs.BOM_UTF8, "utf-8"),
        (b"", "utf-16"),
        (b"", "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
    ],
)
def test_toml_in_any_usual_form(tmp_path, mark, encoding):
    path = tmp_path / "scenario.toml"
    path.write_bytes(mark + '# Straße\r\nnum_pairs = 3\r\nreward = "local"\r\n'.encode(encoding))
    env = cv2x_env.parallel_env(scenario=path, num_rbs=7)
    assert env.scenario == Scenario(num_pairs=3, reward="local", num_rbs=7)


def test_toml_round_trip(tmp_path):
    trace = str(tmp_path / 'a "b" \\ é.xml')
    scenario = Scenario(power_levels_dbm=(1, 2, 3), outage_probability=1e-7, trace=trace)
    scenario.save(tmp_path / "s.toml")
    assert Scenario.load(tmp_path / "s.toml") == scenario


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"num_pairs = ", "s.toml"),
        (b"numpairs = 3", "s.toml: unknown setting 'numpairs'"),
        (b"format_version = 3", "format_version is 3"),
        (b"\n# Stra\xdfe", "line 2: not UTF-8"),
    ],
)
def test_bad_toml(tmp_path, content, words):
    (tmp_path / "s.toml").write_bytes(content)
    with pytest.raises(ValueError, match=words):
        Scenario.load(tmp_path / "s.toml")


@pytest.mark.parametrize(
    "bad", [80, -1, 1.5, float("nan"), None, "3", True, [1, 2], 2**70, np.uint64(2**63)]
)
def test_a_bad_action_names_its_agent_and_changes_nothing(bad):
    env, twin, aec = (make(num_pairs=2) for make in (cv2x_env.parallel_env,) * 2 + (cv2x_env.env,))
    env.reset(seed=0), twin.reset(seed=0), aec.reset(seed=0)
    with pytest.raises(ValueError, match="action of pair_1"):
        env.step({"pair_0": 3, "pair_1": bad})
    good = {"pair_1": np.array(43), "pair_0": np.int8(3)}
    np.testing.assert_equal(env.step(good), twin.step({"pair_0": 3, "pair_1": 43}))
    with pytest.raises(ValueError, match="action of pair_0"):
        aec.step(bad)
    assert aec.agent_selection == "pair_0"


@pytest.mark.parametrize(
    ("actions", "words"),
    [
        ({"pair_0": 0}, "missing action for pair_1"),
        ({"pair_0": 0, "pair1": 0}, "unknown agent 'pair1'"),
        ([0, 0], "must map"),
    ],
)
def test_missing_and_unknown_agents(actions, words):
    env = cv2x_env.parallel_env(num_pairs=2)
    env.reset()
    with pytest.raises(ValueError, match=words):
        env.step(actions)


@pytest.mark.parametrize(
    ("actions", "words"),
    [
        ([[0, 80]], r"actions\[0, 1\].* 0 to 79, not 80"),
        ([[0.5, 0]], "whole number"),
        ([0, 0], "shape"),
        ([[0], [0, 0]], "array"),
    ],
)
def test_bad_action_arrays(actions, words):
    env = BatchEnv(1, num_pairs=2)
    env.reset(0)
    with pytest.raises(ValueError, match=words):
        env.step(actions)
    assert env.snapshot().clock_ms == 0


def test_stepping_outside_an_episode():
    for env, action in (
        (cv2x_env.parallel_env(num_pairs=1, max_cycles=1), {"pair_0": 0}),
        (gymnasium.make(ENV_ID, num_pairs=1, max_cycles=1).unwrapped, [0]),
        (BatchEnv(num_pairs=1, max_cycles=1, autoreset=False), [[0]]),
        (cv2x_env.env(num_pairs=1, max_cycles=1), 0),
    ):
        with pytest.raises(RuntimeError, match=r"call reset\(\) before step"):
            env.step(action)
        env.reset()
        env.step(action)
        with pytest.raises((RuntimeError, ValueError), match="episode has ended"):
            env.step(action)


@pytest.mark.parametrize("seed", [-1, 1.5, "0", 2**64, [1, 2]])
def test_bad_seeds(seed):
    with pytest.raises(ValueError, match="seed"):
        BatchEnv().reset(seed)


def test_a_missing_extra_names_its_install_command():
    with pytest.raises(ImportError, match=r'pip install "cv2x-env\[sb3\]"'), needs_extra("sb3"):
        import no_such_library  # noqa: F401
