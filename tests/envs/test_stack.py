"""Layers stack in any order, and what one of them changes reaches every API."""

import dataclasses
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Box
from helpers import SMALL_WORLDS, any_actions, example
from hypothesis import given, settings
from hypothesis import strategies as st

import cv2x_env
from cv2x_env import BatchEnv, BatchWrapper, HybridSpace, ScenarioWarning, evaluate
from cv2x_env.core.seeds import consecutive
from cv2x_env.envs.stack import wrapped
from cv2x_env.envs.team import TeamEnv

ALOHA = example("own_world")
GRID = cv2x_env.Manhattan()


def wrapper(**members):
    return type("Mine", (BatchWrapper,), members)


class Frozen(BatchWrapper):
    """Shows an episode's first observation throughout."""

    below_interface = True

    def observation(self, observations, info):
        if self.simulator.steps == 0:
            self.first = observations.copy()
        return self.first


def first_place(observations, masks):
    return np.minimum(
        masks[..., 1:].argmax(axis=2) + 1, masks.shape[2] * masks[..., 1:].any(axis=2)
    )


@pytest.mark.parametrize("api", [BatchEnv, lambda _, *a, **k: cv2x_env.parallel_env(*a, **k)])
def test_the_shortlist_sorts_by_what_a_wrapper_below_it_shows(api):
    def seen(source):
        env = api(1, source, interface="shortlist")
        env.reset(seed=0)
        steps = []
        for _ in range(5):
            idle = np.zeros((1, 4), int) if api is BatchEnv else dict.fromkeys(env.agents, 0)
            observations = env.step(idle)[0]
            first = observations[0, 0] if api is BatchEnv else observations[env.agents[0]]
            steps.append(first[: 2 * env.resource_layout.resource_features : 2])
        return np.array(steps)

    assert np.ptp(seen(Frozen(BatchEnv(1, GRID))), axis=0).max() < 1e-6
    assert np.ptp(seen(GRID), axis=0).max() > 0.1


def test_a_wrapper_below_gets_the_raw_values_and_one_above_the_interfaces():
    sizes = []
    look = {"observation": lambda _, seen, info: sizes.append(seen.shape[2]) or seen}
    below, above = wrapper(below_interface=True, **look), wrapper(**look)
    for factories in ([below, above], [lambda env: below(env), above]):
        sizes.clear()
        env = BatchEnv(2, wrapped(GRID, "shortlist", factories))
        env.reset(0)
        assert sizes == [GRID.observation_size, env.observation_space.shape[0]]
        assert [type(one) for one in env.wrappers()] == [below, above]
        assert env.interface == "shortlist" and sizes[0] != sizes[1]


def test_a_wrapper_that_cannot_stand_below_is_refused():
    with pytest.raises(ValueError, match="Frozen stands below the interface"):
        Frozen(BatchEnv(1, GRID, interface="shortlist"))
    longer = wrapper(below_interface=True)(cv2x_env.Fingerprint(BatchEnv(1, GRID)))
    with pytest.raises(
        ValueError, match=f"keep the environment's {GRID.observation_size} observed"
    ):
        BatchEnv(1, longer, interface="shortlist")
    lies = wrapper(
        below_interface=True, reset=lambda self, *a: (np.zeros(3), self.env.reset(*a)[1])
    )
    with pytest.raises(ValueError, match=r"gave observations \(3,\)"):
        BatchEnv(1, lies(BatchEnv(1, GRID)), interface="shortlist").reset(0)


@pytest.mark.parametrize("scenario", [GRID, "light"])
def test_evaluation_shuffles_and_hides_information_from_a_wrapper_below_the_interface(scenario):
    rows = []

    def passes(self, observations, info):
        rows.append(observations.copy())
        return observations

    options = {"episodes": 2, "interface": "shortlist", "anonymous": True}
    honest = wrapper(below_interface=True, observation=passes)(BatchEnv(1, scenario))
    with warnings.catch_warnings(action="error"):
        result = evaluate(first_place, honest, **options)
    np.testing.assert_equal(
        result.per_episode, evaluate(first_place, scenario, **options).per_episode
    )
    true = BatchEnv(len(rows[0]), scenario).reset(
        cv2x_env.training_seed(0), consecutive(split="evaluation")
    )
    assert not np.array_equal(rows[0], true[0])
    np.testing.assert_array_equal(np.sort(rows[0], axis=None), np.sort(true[0], axis=None))

    peeks = wrapper(below_interface=True, observation=lambda self, x, _: self.snapshot() and x)
    with pytest.warns(ScenarioWarning, match="marked centralized"):
        assert evaluate(first_place, peeks(BatchEnv(1, scenario)), **options).centralized


@pytest.mark.parametrize(
    "step",
    [lambda self, actions: self.env.step(actions), lambda self, x: BatchWrapper.step(self, x)],
)
def test_only_the_api_on_top_resets_by_itself(step):
    resets = []

    def reset(self, seed=None, options=None):
        resets.append(type(self))
        return BatchWrapper.reset(self, seed, options)

    inner = wrapper(reset=reset, step=step)
    outer = wrapper(reset=reset)
    env = outer(inner(BatchEnv(1, "k5", max_cycles=10)))
    env.reset(0)
    infos = [env.step([[0] * 5])[-1] for _ in range(10)]
    assert resets == [outer, inner] * 2 and env.autoreset
    assert ["final_metrics" in info for info in infos] == [False] * 9 + [True]


def test_trying_actions_leaves_an_interface_as_it_was():
    one, twin = (BatchEnv(2, "k5", interface="shortlist") for _ in range(2))
    one.reset(0), twin.reset(0)
    twin.leave_one_out(np.ones((2, 5), int))
    np.testing.assert_equal(one.step(np.ones((2, 5), int)), twin.step(np.ones((2, 5), int)))


@pytest.mark.parametrize("scenario", [GRID, GRID.replace(continuous_power=True)])
def test_the_order_of_a_dict_of_actions_does_not_matter(scenario):
    one, twin = (cv2x_env.parallel_env(scenario) for _ in range(2))
    one.reset(0), twin.reset(0)
    chosen = any_actions(BatchEnv(1, scenario), np.random.default_rng(0))[0]
    actions = dict(zip(one.agents, chosen, strict=True))
    np.testing.assert_equal(one.step(actions), twin.step(dict(reversed(actions.items()))))


def test_a_wrappers_state_may_read_its_space():
    env = wrapper(state=lambda self: self.env.state() * self.state_space.high)(BatchEnv(2, "k5"))
    env.reset(0)
    assert env.state().shape == (2, *env.env.state_space.shape)


def test_a_wrapper_reaches_inner_attributes_through_self():
    env = wrapper()(wrapper(parameter=3)(BatchEnv(2, "k5", interface="shortlist")))
    assert (env.parameter, env.num_agents, env.render_mode) == (3, 5, None)
    assert env.simulator.radio is env.unwrapped.simulator.radio


def test_a_wrappers_own_views_reach_every_api():
    mine = wrapper(
        state=lambda self: np.full((self.num_envs, 3), 0.5, np.float32),
        metrics=lambda self: self.env.metrics() | {"mine": np.ones(self.num_envs)},
    )(BatchEnv(1, "k5"))
    batch, single = BatchEnv(2, mine, interface="shortlist"), cv2x_env.parallel_env(mine)
    vector = gymnasium.make_vec(cv2x_env.ENV_ID, 2, scenario=mine)
    for env in (batch, single, vector):
        env.reset(seed=0)
        assert (env.state() == 0.5).all() and np.all(env.metrics()["mine"] == 1)
        assert env.state_space.shape == (3,)
    for _ in range(10):
        info = batch.step(np.zeros((2, 5), int))[-1]
    assert info["final_state"].tolist() == [[0.5] * 3] * 2


def test_a_declared_state_space_is_kept_and_an_inherited_one_follows_the_interface():
    mine = wrapper(reward=lambda _, rewards, info: rewards)(BatchEnv(1, "k5"))
    assert mine.state_space == BatchEnv(1, "k5").state_space
    compact = BatchEnv(1, "k5", interface="shortlist").state_space
    assert BatchEnv(1, mine, interface="shortlist").state_space == compact
    mine.state_space = Box(0, 1, (7,))
    assert BatchEnv(2, mine).state_space.shape == (7,)


def test_a_wrapper_that_truncates_ends_the_episode_in_every_api():
    def step(self, actions):
        *outcome, truncated, info = BatchWrapper.step(self, actions)
        return *outcome, truncated | (self.simulator.steps == 2), info

    mine = wrapper(step=step)(BatchEnv(1, "k5"))
    single = cv2x_env.parallel_env(mine)
    for env, idle in (
        (BatchEnv(1, mine), [[0] * 5]),
        (single, dict.fromkeys(single.possible_agents, 0)),
        (gymnasium.make(cv2x_env.ENV_ID, scenario=mine), [0] * 5),
        (gymnasium.make_vec(cv2x_env.ENV_ID, 1, scenario=mine), [[0] * 5]),
        (TeamEnv(mine), [0] * 5),
    ):
        env.reset(seed=0)
        flags = [env.step(idle)[3] for _ in range(2)]
        flags = [list(x.values()) if isinstance(x, dict) else x for x in flags]
        assert not np.any(flags[0]) and np.all(flags[1]), env


def test_a_simulator_may_keep_the_actions_of_any_api(monkeypatch):
    kept, play = [], ALOHA.Aloha.definition.simulator.play

    def keeping(self, actions, frame):
        kept.append(actions)
        play(self, actions, frame)

    monkeypatch.setattr(ALOHA.Aloha.definition.simulator, "play", keeping)
    scenario = ALOHA.Aloha()
    single, row = cv2x_env.parallel_env(scenario), np.zeros((1, scenario.num_agents), int)
    for env, shaped in (
        (BatchEnv(1, scenario), lambda: row),
        (wrapper()(BatchEnv(1, scenario)), lambda: row),
        (single, lambda: dict(zip(single.possible_agents, row[0].tolist(), strict=True))),
        (TeamEnv(scenario), lambda: row[0]),
    ):
        kept.clear()
        env.reset(seed=0)
        for action in (1, 0, 1):
            row[...] = action
            env.step(shaped())
        assert [actions[0, 0] for actions in kept] == [1, 0, 1], env


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 300), min_size=1, max_size=3), st.data())
def test_hybrid_actions_decode_to_what_was_encoded(choices, data):
    space = HybridSpace(choices)
    choice = data.draw(st.integers(0, space.num_choices - 1))
    action = space.encode(choice, 0.25)
    assert action in space and space.decode(action) == (choice, 0.25)
    assert space.decode(space.low)[0] == 0 and space.decode(space.high)[0] == space.num_choices - 1


@pytest.mark.parametrize("interface", ["per-resource", "shortlist"])
@pytest.mark.parametrize(
    "scenario", [GRID, cv2x_env.TASKS["light"].scenario], ids=["grid", "light"]
)
def test_full_continuous_power_through_an_interface_is_the_highest_level(scenario, interface):
    discrete = BatchEnv(2, scenario, interface=interface)
    hybrid = BatchEnv(2, scenario, interface=interface, continuous_power=True)
    rng, options = np.random.default_rng(0), discrete.resource_layout.options
    modes = hybrid.resource_layout.options
    discrete.reset(0), hybrid.reset(0)
    for _ in range(30):
        place = rng.integers(discrete.resource_layout.num_resources, size=(2, scenario.num_agents))
        sends = rng.random(place.shape) < 0.7
        expected = discrete.step((1 + place * options) * sends)[-1]
        info = hybrid.step(hybrid.action_space.encode(place * modes, np.where(sends, 1, -1)))[-1]
        # The grid's discrete silence is -100 dBm, which a close receiver just hears.
        np.testing.assert_allclose(info["sinr"] * sends, expected["sinr"] * sends, rtol=0.01)


def test_an_agent_is_shown_its_last_continuous_power():
    env = BatchEnv(1, GRID, interface="shortlist", continuous_power=True)
    env.reset(0)
    observations = env.step(env.action_space.encode([[0] * 4], [[-1, -0.5, 0, 1]]))[0]
    layout = env.resource_layout
    sent = layout.num_resources * layout.resource_features + 2 * 4
    assert observations[0, :, sent : sent + 2].tolist() == [[0, 0], [1, 0.25], [1, 0.5], [1, 1]]


def test_an_interface_always_leaves_an_action():
    def only_last(self, masks, info):
        return np.eye(masks.shape[2], dtype=int)[np.full(masks.shape[:2], 79)]

    narrow = wrapper(below_interface=True, mask=only_last)(BatchEnv(1, "light"))
    masks = BatchEnv(8, narrow, interface="shortlist").reset(0)[1]["action_mask"]
    assert masks.any(axis=2).all() and masks[..., 0].any()


def test_where_an_agent_must_send_the_idle_action_is_masked_and_sends():
    class MustSend(cv2x_env.Manhattan):
        def space_layout(self):
            return dataclasses.replace(super().space_layout(), idle_action=None)

    env = BatchEnv(1, MustSend(), interface="per-resource")
    assert not env.reset(0)[1]["action_mask"][..., 0].any()
    assert env.step([[0] * 4])[-1]["power_mw"] == pytest.approx(10**0.5, rel=1e-5)


@pytest.mark.parametrize("scenario", SMALL_WORLDS.values(), ids=SMALL_WORLDS)
def test_a_wrapper_that_changes_nothing_changes_nothing(scenario):
    plain, rng = BatchEnv(2, scenario), np.random.default_rng(0)
    copied = BatchEnv(2, wrapper(below_interface=True)(BatchEnv(1, scenario)))
    np.testing.assert_equal(plain.reset(0), copied.reset(0))
    for _ in range(scenario.max_cycles + 1):
        actions = any_actions(plain, rng)
        np.testing.assert_equal(plain.step(actions), copied.step(actions))
