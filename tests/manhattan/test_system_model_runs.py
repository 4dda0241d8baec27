"""Link models and own drops through the APIs, run folders and experiments."""

import gymnasium
import numpy as np
import pytest
from system_models import CSV, SHORT, Drifting, Scaled, Unchanged, drawn, scattered

import cv2x_env
from cv2x_agents import compare
from cv2x_agents.catalogue import learner_class
from cv2x_agents.loading import load_policy
from cv2x_agents.runs import Run, train
from cv2x_env import Manhattan, Platoons


def through_parallel(env, actions):
    env.reset(seed=0)
    return [env.step(dict.fromkeys(env.possible_agents, actions)) for _ in range(7)]


def through_aec(env):
    env.reset(seed=0)
    seen = []
    for _ in env.agent_iter(20):
        seen.append(env.last())
        env.step(1)
    return seen


def through_gymnasium(env):
    env.reset(seed=0)
    env.action_space.seed(0)
    return [env.step(env.action_space.sample()) for _ in range(7)]


APIS = {
    "parallel": lambda x: through_parallel(cv2x_env.parallel_env(x), 1),
    "parallel batch": lambda x: through_parallel(cv2x_env.parallel_vec_env(2, x), np.array([1, 2])),
    "aec": lambda x: through_aec(cv2x_env.env(x)),
    "gymnasium": lambda x: through_gymnasium(gymnasium.make(x.definition.id, scenario=x)),
    "vector": lambda x: through_gymnasium(gymnasium.make_vec(x.definition.id, 2, scenario=x)),
    "team": lambda x: through_gymnasium(
        gymnasium.make(cv2x_env.envs.registration.TEAM_ID, scenario=x)
    ),
    "evaluate": lambda x: (
        cv2x_env.evaluate(load_policy("random", x), x, 3, anonymous=True, records=True).per_episode
    ),
}


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize("kind", [Manhattan, Platoons])
def test_every_api_plays_the_model(kind, api):
    plain = kind(**SHORT, continuous_power=False)
    expected = APIS[api](plain)
    found = APIS[api](plain.replace(link_model=Unchanged()))
    if api == "evaluate":  # It has sums, which are added up in another order.
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-5)
    else:
        assert numbers_in(found) == pytest.approx(numbers_in(expected), rel=1e-5)
    other = APIS[api](plain.replace(link_model=Scaled(1e-3)))
    assert numbers_in(other) != pytest.approx(numbers_in(expected), rel=1e-2, nan_ok=True)


def numbers_in(values):
    """All the numbers in nested lists and dicts."""
    if isinstance(values, dict):
        values = list(values.values())
    if isinstance(values, list | tuple):
        return [number for one in values for number in numbers_in(one)]
    return np.ravel(values).astype(float).tolist()


def small_run(name, scenario):
    kind = learner_class(name)
    small = {"num_envs": 2, "rollout_steps": 3, "hidden_units": 4, "minibatch_size": 20}
    settings = (
        kind.settings_type(epochs=6, **small) if name == "ippo" else kind.settings_type(epochs=6)
    )
    return Run(name, kind.default_env(scenario), settings, 1)


def train_in_pieces(run, folder):
    def interrupt(learner):
        if learner.epoch in (2, 5):
            raise KeyboardInterrupt

    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            train(run, folder, resume=resume, after_epoch=interrupt)
    return train(run, folder, resume=True)


@pytest.mark.parametrize(
    ("name", "scenario"),
    [
        ("ippo", Manhattan(**SHORT, drops=drawn(1), world="persistent")),
        ("ippo", Manhattan(**SHORT, drops=scattered, others="random", share=0.5)),
        ("ippo", Platoons(**SHORT, drops=2)),
        ("dqn", Manhattan(**SHORT, world="persistent")),
    ],
)
def test_a_model_with_state_survives_a_resume(name, scenario, tmp_path):
    run = small_run(name, scenario.replace(link_model=Drifting()))
    train(run, tmp_path / "whole")
    train_in_pieces(run, tmp_path / "broken")
    for file in ("weights.safetensors", "curve.csv"):
        assert (tmp_path / "broken" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()


def test_a_resumed_run_with_a_model_that_changes_nothing_is_the_plain_run(tmp_path):
    plain = train(small_run("ippo", Manhattan(**SHORT)), tmp_path / "plain")
    run = small_run("ippo", Manhattan(**SHORT, link_model=Unchanged()))
    for name, values in train_in_pieces(run, tmp_path / "modelled").weights().items():
        np.testing.assert_allclose(values, plain.weights()[name], atol=1e-4)


def test_a_run_folder_knows_its_model_by_content(tmp_path):
    train(small_run("ippo", Manhattan(**SHORT, link_model=Scaled(1))), tmp_path)
    with pytest.raises(ValueError, match="the content of its link_model has changed"):
        train(small_run("ippo", Manhattan(**SHORT, link_model=Scaled(2))), tmp_path, resume=True)


@pytest.mark.integration
def test_stored_runs_are_not_reused_for_another_model(tmp_path):
    def capacity(factor):
        scenario = Manhattan(**SHORT, link_model=Scaled(factor))
        options = {"seeds": 1, "episodes": 4, "out": tmp_path, "resume": True, "jobs": 1}
        return compare(["random"], scenario, **options)["sum_capacity_mbps"].item()

    assert capacity(1) > 2 * capacity(1e-5)


@pytest.mark.integration
def test_a_sweep_takes_every_form_of_drops_and_marks_who_trained_on_them(tmp_path):
    (tmp_path / "road.csv").write_text(CSV)
    forms = [2, drawn(2), drawn(2, seed=1), tmp_path / "road.csv", scattered]
    options = {"seeds": 1, "episodes": 2, "epochs": 1, "out": tmp_path / "out", "jobs": 1}
    table = compare(["ippo", "random"], Manhattan(**SHORT), over={"drops": forms}, **options)
    assert table["drops"].nunique() == 5
    marked = table[table["marks"].str.contains("trained there")]
    assert set(marked["method"]) == {"ippo"}
    assert set(table["drops"]) - set(marked["drops"]) == {"scattered"}
