"""The per-resource and shortlist interfaces, and what the APIs offer a learner."""

import copy
import dataclasses

import gymnasium
import numpy as np
import pytest
from gymnasium.spaces import Discrete
from helpers import SMALL_WORLDS, any_actions, example

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, BatchEnv, BatchWrapper, Feature, decode_action, evaluate
from cv2x_env.worlds.sidelink.spaces import decode_observation

INTERFACES = ["per-resource", "shortlist"]
# Those that have a layout.
DISCRETE = {
    name: one
    for name, one in SMALL_WORLDS.items()
    if isinstance(one.action_space(), Discrete) and not isinstance(one, cv2x_env.NRSidelink)
}
every_world = pytest.mark.parametrize("scenario", DISCRETE.values(), ids=DISCRETE)
Aloha = example("own_world").Aloha


def split(env, observations):
    """Split into (copies, agents, resources, features) and (copies, agents, own features)."""
    resources, features, own, _ = env.resource_layout
    per_resource = observations[..., :-own].reshape(*observations.shape[:2], resources, features)
    return per_resource, observations[..., -own:]


class Script(cv2x_env.BatchWrapper):
    """Stands under an interface: hands it given observations, and keeps the actions."""

    below_interface = True

    def action(self, actions):
        self.actions = actions
        return actions

    def step(self, actions):
        *rest, _ = super().step(actions)
        return self.shown[0], *rest[1:], {"action_mask": self.shown[1]}

    def reset(self, *_):
        self.env.reset(0)
        return self.shown[0], {"action_mask": self.shown[1]}


@every_world
@pytest.mark.parametrize("interface", INTERFACES)
@pytest.mark.parametrize("seed", [0, 1])
def test_an_agent_is_shown_nothing_but_its_own_past(scenario, interface, seed):
    """One agent's rows are kept, and all other agents' observations, masks and actions redrawn."""
    rng, world = np.random.default_rng(seed), BatchEnv(2, scenario, autoreset=False)
    scripted = Script(BatchEnv(1, scenario))
    ours, theirs = (BatchEnv(2, scripted, interface=interface, autoreset=False) for _ in range(2))
    agent = int(rng.integers(world.num_agents))
    # It may stand in another copy and column, unless the column says which link is its own.
    place = (1, agent if "Manhattan" in scenario.definition.id else int(rng.integers(agent + 1)))
    observations, info = world.reset(seed)
    for step in range(scenario.max_cycles):
        frames = [
            (observations, info["action_mask"]),
            (
                rng.random(observations.shape, np.float32),
                rng.integers(2, size=info["action_mask"].shape, dtype=np.int8),
            ),
        ]
        actions, shown = [any_actions(ours, rng) for _ in range(2)], []
        for mine, other in (*zip(frames[0][:2], frames[1][:2], strict=True), actions):
            other[place] = mine[0, agent]
        for env, frame, chosen in zip((ours, theirs), frames, actions, strict=True):
            env.wrappers()[0].shown = frame
            seen, *_, told = env.step(chosen) if step else env.reset()
            shown.append((seen, told["action_mask"]))
        for mine, other in zip(shown[0][:2], shown[1][:2], strict=True):
            np.testing.assert_array_equal(mine[0, agent], other[place])
        if step:
            assert ours.wrappers()[0].actions[0, agent] == theirs.wrappers()[0].actions[place]
        observations, *_, info = world.step(any_actions(world, rng))


def test_each_rb_by_hand():
    raw, env = BatchEnv(1, "light"), BatchEnv(1, "light", interface="per-resource")
    assert env.resource_layout == (10, 14, 22, 6)
    rng, history = np.random.default_rng(0), []
    seen, info = raw.reset(3)
    env.reset(3)
    for _ in range(25):
        rb, mode, level = rng.integers(5, 10, (1, 10)), rng.integers(2), rng.integers(1, 4)
        has_load = info["action_mask"][..., 1]
        seen, *_, info = raw.step(cv2x_env.encode_action(raw.scenario, rb, mode, level) * has_load)
        shown, *_, shown_info = env.step(1 + rb * 6 + mode * 3 + 3 - level)
        np.testing.assert_array_equal(shown_info["rate"], info["rate"])
        heard = (cv2x_env.decode_observation(raw.scenario, seen).interference_dbm + 114 - 15) / 15
        history.append((heard.clip(-5, 5), (np.arange(10) == rb[..., None]) * has_load[..., None]))
    per_rb, own = split(env, shown)
    (last, just_used), (ago, used_ago), (before, _) = history[-1], history[-10], history[-20]
    for column, expected in {
        0: last,
        1: 0.7 * before + 0.3 * ago,
        2: ago,
        9: np.broadcast_to(np.arange(10) < 5, last.shape),
        10: just_used,
        12: used_ago,
    }.items():
        np.testing.assert_allclose(per_rb[..., column], expected, atol=1e-4)
    np.testing.assert_allclose(own[..., 2], (seen[..., -2] - 0.5) / 0.4, atol=1e-6)


def test_a_pair_works_out_how_its_messages_fare():
    env, rng = BatchEnv(8, "dense", interface="shortlist"), np.random.default_rng(0)
    _, info = env.reset(0)
    for _ in range(200):
        shown, *_, info = env.step(
            rng.choice([0, 1, 1, 1, 4], (8, 20)) * info["action_mask"][..., 1]
        )
        view = env.snapshot()
        np.testing.assert_array_equal(shown[..., -3] > 0, view.had_outage & (view.load_bits > 0))
    true_rate = (view.messages_satisfied + 1) / (view.messages_due + 2)
    assert abs(shown[..., -1] / 4 + 0.5 - true_rate).mean() < 0.04 < true_rate.std() / 3


def test_the_shortlist_is_what_it_used_then_the_quietest_then_an_ivues():
    env, rng = BatchEnv(4, "dense", interface="shortlist"), np.random.default_rng(0)
    _, info = env.reset(0)
    used, places = [], env.resource_layout.num_resources
    for step in range(30):
        rbs = []
        for place in range(places):
            twin = copy.deepcopy(env)
            twin.step(np.full((4, 20), 1 + 6 * place))
            rbs.append(twin.snapshot().rb)
        rbs = np.stack(rbs, axis=-1)
        assert (np.diff(np.sort(rbs)) > 0).all() and (rbs[..., -1] < 5).all()
        for world, pair in np.ndindex(4, 20):
            past = (used[step - back][world, pair] for back in (1, 10) if step >= back)
            kept = list(dict.fromkeys(rb for rb in past if rb >= 0))[: places - 1]
            listed = rbs[world, pair].tolist()
            assert listed[: len(kept)] == kept and min([5, *listed[len(kept) : -1]]) == 5
        actions = (rng.random(info["action_mask"].shape) * info["action_mask"]).argmax(axis=2)
        *_, info = env.step(actions)
        view = env.snapshot()
        used.append(np.where(view.power_mw > 0, view.rb, -1))
        assert not info["invalid_action"].any()


def test_idle_rbs_rank_differently_for_different_pairs():
    env = BatchEnv(50, "light", interface="shortlist")
    env.reset(0)
    env.step(np.ones((50, 10), int))
    assert np.bincount(env.snapshot().rb.ravel())[5:] == pytest.approx([100] * 5, abs=35)


@pytest.mark.parametrize("task", ["reuse", "relay"])
def test_the_shortlist_leaves_every_lever_in_reach(task):
    env = BatchEnv(1, task, interface="shortlist", arrivals="together")
    scenario, found = env.scenario, set()
    for action in np.flatnonzero(env.reset(0)[1]["action_mask"][0, 0]):
        env.reset(0), env.step(np.full((1, env.num_agents), action))
        view = env.snapshot()
        found.add(
            (view.rb[0, 0] < scenario.num_ivues, view.mode[0, 0], round(view.power_mw[0, 0], 2))
        )
    every = zip(*decode_action(scenario, np.arange(scenario.num_actions)), strict=True)
    powers = np.round(np.float32(scenario.power_levels_mw), 2)
    legal = {(rb < scenario.num_ivues, mode, powers[level]) for rb, mode, level in every if level}
    assert found == {one for one in legal if one[:2] != (True, 1)} | {(True, 0, 0)}


def test_on_the_sidelink_it_keeps_or_moves_to_the_quietest_that_it_heard():
    scenario = SMALL_WORLDS["CV2X-Sidelink-v0"].replace(vehicles_per_km=60)
    raw, env = BatchEnv(1, scenario), BatchEnv(1, scenario, interface="shortlist")
    keep = np.zeros((1, env.num_agents), int)
    held = decode_observation(scenario, raw.reset(0)[0]).resource
    seen = decode_observation(scenario, raw.step(keep)[0])
    for action in (0, 1, 3):
        env.reset(0), env.step(keep), env.step(keep + action)
        assert (env.snapshot().resource == held).all() == (action < 3)
    heard_dbm = np.where(seen.listened, seen.heard_dbm, np.inf)
    there_dbm = np.take_along_axis(heard_dbm, env.snapshot().resource[..., None], axis=2)[..., 0]
    above_db = there_dbm - heard_dbm.min(axis=2)
    assert 4 < above_db.max() < 5.2  # All within 5 dB count as the quietest.


@every_world
@pytest.mark.parametrize("interface", INTERFACES)
def test_every_api_shows_the_same(scenario, interface):
    if vars(scenario).get("reward") == "difference":  # A single controller refuses that reward.
        scenario = scenario.replace(reward=type(scenario).reward)
    options = {"scenario": scenario, "interface": interface}
    batch, parallel = BatchEnv(2, num_threads=2, **options), cv2x_env.parallel_env(**options)
    joint, team = (gymnasium.make(x, **options) for x in (scenario.definition.id, "CV2X-Team-v0"))
    vector = gymnasium.make_vec(scenario.definition.id, 2, **options)
    rng, shown = np.random.default_rng(0), batch.reset(4)[0]
    others = [env.reset(seed=4)[0] for env in (parallel, joint, team, vector)]
    for _ in range(scenario.max_cycles - 1):
        assert all(batch.observation_space.contains(row) for row in shown[0])
        for seen in (list(others[0].values()), *others[1:3], others[3][0]):
            np.testing.assert_array_equal(np.ravel(seen), shown[0].ravel())
        actions = any_actions(batch, rng)
        shown, rewards, *_ = batch.step(actions)
        given = (dict(zip(parallel.agents, actions[0], strict=True)), *[actions[0]] * 2, actions)
        steps = [e.step(x) for e, x in zip((parallel, joint, team, vector), given, strict=True)]
        others = [step[0] for step in steps]
        assert steps[2][1] == rewards[0].tolist()
    np.testing.assert_array_equal(batch.layer_below.observations(), shown)


def test_memory_lasts_as_long_as_the_drop():
    whole, cut = (
        BatchEnv(1, world="persistent", max_cycles=n, interface="shortlist") for n in (50, 7)
    )
    first, rng = whole.reset(0)[0], np.random.default_rng(0)
    cut.reset(0)
    for _ in range(30):
        actions = any_actions(whole, rng)
        np.testing.assert_array_equal(whole.step(actions)[0], cut.step(actions)[0])
    np.testing.assert_array_equal(cut.reset(0)[0], first)


def test_an_interface_that_is_unknown_or_lacking_names_the_choices():
    with pytest.raises(ValueError, match="'short'; choose from raw, per-resource, shortlist"):
        cv2x_env.parallel_env(interface="short")

    class Real(Aloha):
        def action_space(self):
            return gymnasium.spaces.Box(0, 1)

    with pytest.raises(ValueError, match=r"nor a HybridSpace; choose from raw$"):
        BatchEnv(1, Real(), interface="shortlist")

    class Plain(Aloha):
        def space_layout(self):
            return None

    with pytest.raises(ValueError, match=r"Plain defines no space_layout\(\); choose from raw$"):
        evaluate(print, Plain(), interface="per-resource")


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"actions": [[1], [2], [4]]}, "actions"),
        ({"actions": [1, 2, 3]}, r"\(resources, options\)"),
        ({"resource_features": [Feature([0, 1])]}, r"resource_features\[0\] must have shape"),
        ({"own_features": [Feature(4)]}, r"own_features\[0\]"),
        ({"own_features": [Feature(3, spread=0)]}, "spread"),
        ({"load_feature": 1}, "load_feature"),
        ({"shared_resources": [3]}, "shared_resources"),
        ({"held_resource": [1, 2]}, "held_resource"),
        ({"period_steps": 0}, "period_steps"),
    ],
)
def test_a_wrong_layout_is_refused(changes, words):
    class Wrong(Aloha):
        def space_layout(self):
            return dataclasses.replace(super().space_layout(), **changes)

    with pytest.raises(ValueError, match=words):
        BatchEnv(1, Wrong(), interface="shortlist")


def test_a_policy_remembers_its_interface(cv2x):
    train = "train dqn --task k5 --interface shortlist --set reward=difference --epochs 3 --out run"
    assert cv2x(*train.split())[0] == 0
    policy = load_policy("run", TASKS["k5"].scenario)
    result = evaluate(policy, "k5", 5)
    assert (result.task.name, result.marks) == ("k5", ("shortlist",))
    with pytest.raises(ValueError, match="acts through the interface 'shortlist', not 'raw'"):
        evaluate(policy, "k5", 5, interface="raw")
    with pytest.raises(ValueError, match="acts through the interface 'raw', not 'shortlist'"):
        evaluate(load_policy("turns", result.scenario), "k5", 5, interface="shortlist")


@every_world
@pytest.mark.parametrize("state", ["full", "compact"])
@pytest.mark.parametrize("wrap", [lambda env: env, BatchWrapper])
def test_an_autoreset_hands_over_the_last_state(scenario, state, wrap):
    env, twin = (
        wrap(BatchEnv(2, scenario, state=state)),
        BatchEnv(2, scenario, autoreset=False, state=state),
    )
    env.reset(0), twin.reset(0)
    for _ in range(scenario.max_cycles):
        actions = any_actions(env, np.random.default_rng(0))
        info, _ = env.step(actions)[-1], twin.step(actions)
    np.testing.assert_array_equal(info["final_state"], twin.state())
    assert env.state_space.contains(info["final_state"][0])


def test_the_compact_state():
    assert BatchEnv(1, "sidelink-200", interface="shortlist").state_space.shape == (3200,)
    env = BatchEnv(1, Aloha(num_vehicles=2), state="compact")
    env.reset(0)
    queues = env.step([[1, 1]])[0][0, :, -1]
    expected = [(1 - 0.2) / 0.2, -1, -1, *((queues - 0.5) / 0.3)]
    np.testing.assert_allclose(env.state()[0], expected, atol=1e-6)
    env = BatchEnv(1, Aloha(max_cycles=1), state=None)
    env.reset(0)
    assert "final_state" not in env.step([[0] * 8])[-1]
    with pytest.raises(ValueError, match="state=None"):
        env.state()


class FullPower(BatchWrapper):
    """Waits, or sends on one of the ten RBs."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space, self.inner = Discrete(11), np.append(0, 8 * np.arange(10) + 3)

    def action(self, actions):
        return self.inner[actions]


class Masked(FullPower):
    def mask(self, masks, info):
        return masks[..., self.inner]


@pytest.mark.parametrize("wrapper", [FullPower, Masked])
def test_a_wrapper_changes_the_mask_with_the_actions(wrapper):
    env = cv2x_env.parallel_env(wrapper(BatchEnv(1, "light")))
    observations, infos = env.reset(0)
    for agent, info in infos.items():
        idle = wrapper is Masked and observations[agent][-2] == 0
        assert info["action_mask"].tolist() == [1] + [1 - idle] * 10
    env.step({a: env.action_space(a).sample(infos[a]["action_mask"]) for a in env.agents})


def test_a_wrappers_methods_are_called_in_the_documented_order():
    calls = []

    def noting(name):
        return lambda self, values, *_: calls.append((self.layer, name)) or values

    hooks = {name: noting(name) for name in ("action", "reward", "observation", "mask")}
    inner, outer = (type("Noting", (BatchWrapper,), hooks | {"layer": n}) for n in (0, 1))
    env = outer(inner(BatchEnv()))
    env.reset(0), env.step([[0] * 10])
    seen = [(layer, name) for layer in (0, 1) for name in ("observation", "mask")]
    paid = [(layer, name) for layer in (0, 1) for name in ("reward", "observation", "mask")]
    assert calls == [*seen, (1, "action"), (0, "action"), *paid]


@pytest.mark.parametrize(
    ("mask", "words"), [(np.ones((1, 10, 80)), "shape"), (np.zeros((1, 10, 11)), "no action")]
)
def test_a_wrong_mask_is_refused(mask, words):
    wrapper = type("Wrong", (FullPower,), {"mask": lambda *_: mask})
    with pytest.raises(ValueError, match=rf"Wrong\.mask .*{words}"):
        wrapper(BatchEnv()).reset(0)


def test_infos_and_masks_on_request():
    plain = cv2x_env.parallel_env("light")
    env = cv2x_env.parallel_env("light", info_keys=["rate"], mask_in_observation=True)
    plain.reset(0), env.reset(0)
    actions = dict.fromkeys(env.agents, 43)
    (seen, *_, infos), (both, *_, few) = plain.step(actions), env.step(actions)
    for agent, info in infos.items():
        mask = {"action_mask": info["action_mask"]}
        np.testing.assert_equal(few[agent], {"rate": info["rate"]} | mask)
        np.testing.assert_equal(both[agent], {"observation": seen[agent]} | mask)
        assert env.observation_space(agent).contains(both[agent])
    assert list(cv2x_env.parallel_env(info_keys=()).reset(0)[1]["pair_0"]) == ["action_mask"]
    with pytest.raises(ValueError, match="info_keys has 'rates'"):
        cv2x_env.parallel_env(info_keys=["rates"])


@pytest.mark.filterwarnings("error")
def test_the_team_id_as_epymarl_uses_it():
    def episode(seed):
        made = gymnasium.make("cv2x_env:CV2X-Team-v0", scenario="k5", interface="shortlist")
        env, totals = gymnasium.wrappers.TimeLimit(made, 10), {}
        assert len(env.action_space) == len(env.observation_space) == env.unwrapped.n_agents == 5
        env.unwrapped.seed(seed)
        observations, _ = env.reset(seed=None, options=None)
        for step in range(10):
            observations, rewards, done, truncated, info = env.step([1] * 5)
            assert env.observation_space.contains(observations) and len(rewards) == 5
            assert (done, truncated) == (False, step == 9)
            totals |= {key: totals.get(key, 0) + value for key, value in info.items()}
        assert totals["score"] == env.unwrapped.metrics()["score"]
        return totals

    assert episode(1) == episode(1) != episode(2)


def test_a_refused_continuous_action_is_not_remembered_as_sent():
    env = BatchEnv(1, continuous_power=True, interface="per-resource", num_pairs=2)
    env.reset(0)
    layout = env.resource_layout
    # Both pick V2I mode, on RBs 0 and 9.
    observations, _, _, _, info = env.step([[[-1, 1, 1], [1, 1, 1]]])
    sent = observations[0, :, layout.num_resources * layout.resource_features + 8]
    assert info["invalid_action"][0].tolist() == [1, 0] and sent.tolist() == [0, 1]


def test_a_flat_rate_law_spoils_no_good_message_in_the_interface():
    def steps(sinr):
        return np.select([sinr >= 10, sinr >= 1], [3, 1])

    env = BatchEnv(64, message_bytes=5000, rate_law=steps, interface="per-resource")
    env.reset(0)
    actions = 1 + np.random.default_rng(0).integers(10, size=(64, 10)) * env.resource_layout.options
    observations, _, _, _, info = env.step(actions)
    is_spoiled, sinr = observations[..., -3] > 0, info["sinr"]
    assert ((sinr >= env.scenario.outage_threshold) & (sinr < 9)).any()
    assert not is_spoiled[sinr >= env.scenario.outage_threshold].any()
    assert is_spoiled[sinr < 0.9].all()
