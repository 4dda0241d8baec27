"""`parallel_vec_env` beside as many separate `parallel_env`s."""

import pickle

import numpy as np
import pytest

import cv2x_env
from cv2x_env import BatchEnv, BatchWrapper, parallel_env, parallel_vec_env

SEEDS = [3, 11, 12]


class Noted(BatchWrapper):
    def step(self, actions):
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        info = info | {"twice": 2 * rewards, "text": "for no agent"}
        return observations / 2, rewards + 1, terminated, truncated, info

    def reset(self, seed=None, options=None):
        observations, info = self.env.reset(seed, options)
        return observations / 2, info


def first_legal(observations, masks):
    return masks.argmax(axis=-1)


# With staggered messages, the last masks of an episode differ from the first of the next.
SHORT = {"num_pairs": 4, "max_cycles": 12, "arrivals": "staggered"}
CASES = {
    "raw": (None, SHORT | {"world": "persistent"}),
    "guided": (None, SHORT | {"interface": "shortlist", "reward": "difference"}),
    "masks observed": (None, SHORT | {"mask_in_observation": True, "info_keys": ["sinr"]}),
    "continuous": (None, SHORT | {"continuous_power": True, "interface": "per-resource"}),
    "mixed": (None, SHORT | {"others": first_legal, "share": 0.5, "state": "compact"}),
    "wrapped": (lambda: Noted(BatchEnv(1, **SHORT)), {}),
    "platoons": (lambda: "platoon", {"deadline_ms": 10, "max_cycles": 10}),
}


def stacked(values):
    """What a vector environment makes of its copies' outputs."""
    if isinstance(values[0], dict):
        return {key: stacked([one[key] for one in values]) for key in values[0]}
    return np.array(values)


@pytest.mark.parametrize("case", CASES)
def test_it_plays_as_separate_environments_that_reset_in_their_last_step(case):
    make, settings = CASES[case]
    ours = parallel_vec_env(3, make and make(), **settings)
    singles = [parallel_env(make and make(), **settings) for _ in SEEDS]
    starts = [env.reset(seed) for env, seed in zip(singles, SEEDS, strict=True)]
    np.testing.assert_equal(ours.reset(SEEDS), tuple(map(stacked, zip(*starts, strict=True))))
    assert ours.agents == singles[0].agents and ours.state_space == singles[0].state_space
    for seed, agent in enumerate(ours.agents):
        ours.action_space(agent).seed(seed)
        assert ours.single_action_space(agent) == singles[0].action_space(agent)
        assert ours.single_observation_space(agent) == singles[0].observation_space(agent)
    endings = 0
    for _ in range(25):
        actions = {agent: ours.action_space(agent).sample() for agent in ours.agents}
        outcomes = []
        for copy, env in enumerate(singles):
            seen, *rest, infos = env.step({agent: x[copy] for agent, x in actions.items()})
            if not env.agents:
                endings += 1
                final = {"final_state": env.state(), "final_metrics": env.metrics()}
                last = seen
                seen, first = env.reset()
                for agent, info in infos.items():
                    info |= final | {"final_observation": last[agent]}
                    if "action_mask" in info:
                        info["final_action_mask"] = info["action_mask"]
                        info["action_mask"] = first[agent]["action_mask"]
            outcomes.append((seen, *rest, infos))
        outcome = ours.step(actions)
        np.testing.assert_equal(outcome, tuple(map(stacked, zip(*outcomes, strict=True))))
        np.testing.assert_array_equal(ours.state(), [env.state() for env in singles])
        assert all(x in ours.observation_space(agent) for agent, x in outcome[0].items())
    assert endings == 6


def test_runs_with_neighbouring_seeds_share_no_drop():
    env = parallel_vec_env(4)
    drops = np.concatenate([env.reset(seed)[0]["pair_0"] for seed in (0, 1)])
    assert len(np.unique(drops, axis=0)) == 8
    consecutive = env.reset(5, {"consecutive_seeds": True})
    np.testing.assert_equal(consecutive, env.reset([5, 6, 7, 8]))


@pytest.mark.parametrize(("copies", "action"), [(3, np.full((3, 1), 7)), (1, 7), (3, [7, 7, 7])])
def test_it_takes_actions_as_skrl_shapes_them(copies, action):
    env = parallel_vec_env(copies, num_pairs=2, state=None)
    env.reset(0)
    twin = pickle.loads(pickle.dumps(env))
    for _ in range(10):
        plain = twin.step(dict.fromkeys(env.agents, np.full(copies, 7)))
        np.testing.assert_equal(env.step(dict.fromkeys(env.agents[::-1], action)), plain)


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        ({"pair_0": np.zeros((2, 3))}, "missing action for pair_1"),
        ({"pair_0": np.zeros((2, 3)), "pair_1": np.zeros((3, 2))}, r"pair_1 must .* \(2, 3\)"),
        ({"pair_0": np.zeros(3), "pair_1": np.zeros(3)}, r"pair_0 must have shape \(2, 3\)"),
        (dict.fromkeys(("pair_0", "pair_1"), np.full((2, 3), np.nan)), "finite"),
    ],
)
def test_bad_actions_are_refused_and_change_nothing(actions, cause):
    env = cv2x_env.parallel_vec_env(2, num_pairs=2, continuous_power=True)
    env.reset(0)
    with pytest.raises(ValueError, match=cause):
        env.step(actions)
    assert env.simulator.steps == 0


@pytest.mark.parametrize("wrap", [lambda env: env, cv2x_env.BatchWrapper])
def test_info_keys_may_ask_for_the_uplinks_which_every_agent_then_gets(wrap):
    source = wrap(cv2x_env.BatchEnv(1, "manhattan-4", num_ivues=3))
    keys = ["uplink_rate_mbps", "sum_capacity_mbps"]
    single = cv2x_env.parallel_env(source, info_keys=keys)
    batch = cv2x_env.parallel_vec_env(2, source, info_keys=keys)
    for env, action, shape in ((single, 0, (3,)), (batch, [0, 0], (2, 3))):
        env.reset(seed=0)
        for info in env.step(dict.fromkeys(env.possible_agents, action))[-1].values():
            rates_mbps = info["uplink_rate_mbps"]
            assert rates_mbps.shape == shape
            assert rates_mbps.sum(axis=-1) == pytest.approx(info["sum_capacity_mbps"], rel=1e-5)
