"""A user's own gains and rates, on the grid and on the platoons."""

import copy
import math
import pickle
import random
import tracemalloc

import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete
from system_models import SHORT, Drifting, Unchanged

import cv2x_env
from cv2x_env import BatchEnv, Drop, LinkModel, Manhattan, Platoons, ScenarioWarning
from cv2x_env.benchmark.identity import content_digest
from cv2x_env.core.parts import PartError


class Boost(LinkModel):
    """The first agent's control multiplies all gains to the base station."""

    controls = Discrete(4)
    default_controls = 1

    def gains(self, step):
        step.gains[:, -1] *= step.controls[:, 0, None, None]
        return step.gains


def random_actions(env, rng):
    space = env.action_space
    shape = env.simulator.agents_shape
    return (
        rng.uniform(-1, 1, shape + space.shape)
        if space.shape
        else rng.integers(space.n, size=shape)
    )


def trajectory(env, steps, seed=3):
    rng = np.random.default_rng(0)
    observations, _ = env.reset(seed) if seed is not None else (0, None)
    found = [{"observations": observations}]
    for _ in range(steps):
        actions = random_actions(env, rng)
        sinr, rate = env.leave_one_out(actions)
        observations, rewards, *_, info = env.step(actions)
        metrics = info.pop("final_metrics", {})
        more = {"observations": observations, "rewards": rewards, "without": sinr, "rates": rate}
        found.append(info | metrics | more | env.simulator.shared_info())
    return found


def assert_alike(one, other, tolerance=2e-4):
    for step, (mine, theirs) in enumerate(zip(one, other, strict=True)):
        assert mine.keys() == theirs.keys()
        for name, values in mine.items():
            limits = {"rtol": tolerance, "atol": tolerance}
            np.testing.assert_allclose(values, theirs[name], **limits, err_msg=f"{name}, {step}")


def with_shared_vehicles(rng):
    order = rng.permutation(7)
    return Drop(rng.uniform(0, 300, (7, 2)), order[[[0, 1], [2, 3], [0, 3]]], order[[5, 2]])


LATE = {"csi_delay_ms": 3, "csi_error": 0.2, "fading_correlation": "doppler"}
SCENARIOS = {
    "grid": Manhattan(**SHORT),
    "grid, late": Manhattan(**SHORT, **LATE, world="persistent", reward="difference"),
    "grid, as Ye": Manhattan(
        **SHORT,
        num_vehicles=7,
        num_neighbours=2,
        num_rbs=5,
        ivue_fading=False,
        arrivals="random",
        mean_wait_ms=1,
        observation="per-rb",
        rate_law="finite-blocklength",
        reward="difference",
    ),
    "grid, own drops": Manhattan(
        **SHORT, drops=with_shared_vehicles, continuous_power=True, v2i_weight=0.5
    ),
    "grid, no uplinks": Manhattan(**SHORT, num_ivues=0, reward="difference"),
    "grid, mixed": Manhattan(**SHORT, others="random", share=0.5, reward="difference"),
    "platoons": Platoons(**SHORT),
    "platoons, late": Platoons(
        **SHORT, **LATE, reward="difference", continuous_power=False, allow_silence=True
    ),
    "platoons, mixed": Platoons(**SHORT, others="random", share=0.4, reward="difference"),
}


@pytest.mark.parametrize("interface", ["raw", "per-resource", "shortlist"])
@pytest.mark.parametrize("name", SCENARIOS)
def test_a_model_that_changes_nothing_gives_the_plain_trajectory(name, interface):
    plain = BatchEnv(3, SCENARIOS[name], interface=interface)
    modelled = BatchEnv(3, plain, link_model=Unchanged(), num_threads=2)
    assert_alike(trajectory(plain, 23), trajectory(modelled, 23))
    np.testing.assert_allclose(plain.snapshot().fading, modelled.snapshot().fading, rtol=1e-5)


def test_the_observed_interference_is_that_of_the_models_gains():
    class Isolated(LinkModel):
        def gains(self, step):
            step.gains[:, :-1] = 0
            return step.gains

    env = BatchEnv(2, Manhattan(link_model=Isolated()))
    env.reset(0)
    observations, _, _, _, info = env.step(np.zeros((2, 4), int))
    np.testing.assert_allclose(-60 * observations[..., 20:24] - 60, -114, atol=1e-3)
    assert not info["rate_mbps"].any()
    assert all(row in env.observation_space for row in observations[0])


@pytest.mark.parametrize("model", [Drifting(), Boost()])
def test_agents_observe_the_gains_that_the_next_subframe_has(model):
    env = BatchEnv(3, Manhattan(link_model=model, observation="per-rb", num_ivues=0, num_rbs=4))
    observations, _ = env.reset(0)
    for _ in range(3):
        env.state()  # Looking must not move the model on.
        env.snapshot()
        loss_db = 60 * np.diagonal(observations[..., 8:12], axis1=1, axis2=2) + 80
        observations, *_, info = env.step(np.tile(np.arange(4) + 12, (3, 1)))
        np.testing.assert_allclose(10 * np.log10(info["sinr"]), 11 - loss_db, atol=2e-3)


def test_a_models_rates_carry_the_load_and_make_the_metrics():
    class Flat(LinkModel):
        def rates(self, step):
            return np.full(step.sinr.shape, 2), np.full(step.uplink_sinr.shape, 0.5)

    env = BatchEnv(2, Manhattan(link_model=Flat(), payload_bytes=1000), autoreset=False)
    env.reset(0)
    rates = [env.step(np.zeros((2, 4), int))[-1]["rate_mbps"][0, 0] for _ in range(100)]
    assert rates == [2] * 4 + [0] * 96
    metrics = {name: values[0] for name, values in env.metrics().items()}
    assert (metrics["mean_latency_ms"], metrics["sum_capacity_mbps"], metrics["score"]) == (4, 2, 1)


def test_the_score_of_uplinks_that_never_have_a_rate_is_the_delivery_rate():
    scenario = Manhattan(link_model=Boost())
    scenario.link_model.default_controls = 0
    env = cv2x_env.WithControls(BatchEnv(1, scenario))

    def evaluated(control):
        actions = np.tile(4 * np.arange(4) + control, (3, 1))  # Each link has an RB of its own.
        return cv2x_env.evaluate(lambda *_: actions, env, 3).per_episode

    found = evaluated(0)
    assert found["delivery_rate"].any()
    np.testing.assert_array_equal(found["score"], found["delivery_rate"])
    with pytest.warns(ScenarioWarning, match="score is undefined: it has no value"):
        evaluated(1)  # A capacity is no multiple of none.


def test_on_the_platoons_the_reports_are_the_uplinks():
    class Flat(LinkModel):
        def rates(self, step):
            return np.full(step.sinr.shape, 10), np.full(step.uplink_sinr.shape, 2)

    env = BatchEnv(1, Platoons(num_platoons=2, link_model=Flat()))
    env.reset(0)
    info = env.step([[[0, -1, 1], [0, 1, 1]]])[-1]
    np.testing.assert_allclose(info["rate_mbps"], [[0.36, 1.8]])
    assert not info["reported"].any()  # 360 bits are too few.
    np.testing.assert_allclose(env.snapshot().load_bits, [[32000, 30200]])


def test_controls_hold_for_one_step_and_the_difference_reward_pays_for_them():
    drop = Drop([(0, 0), (10, 0), (300, 0)], [(0, 1)], [2])
    still = {"fast_fading": False, "v2i_shadowing_db": 0, "base_station_position": (0, 0)}
    scenario = Manhattan(drops=[drop], num_rbs=2, link_model=Boost(), reward="difference", **still)
    env = BatchEnv(1, scenario)
    env.reset(0)
    snr = 10 ** ((23 + 6 + 114 - 128.1 - 37.6 * math.log10(math.hypot(300, 23.5) / 1000)) / 10)
    env.simulator.set_controls(np.array([[3]]))
    rewards = []
    for factor in (3, 1):
        rewards.append(env.step([[1]])[1].item())
        assert env.snapshot().uplink_sinr.item() == pytest.approx(factor * snr, rel=1e-4)
        env.simulator.arrays["links"]["load_bits"] = 16960
    gained = (math.log2(1 + 3 * snr) / math.log2(1 + snr) - 1) / 100
    assert rewards[0] - rewards[1] == pytest.approx(gained, rel=1e-2)


def test_the_others_of_a_mixed_fleet_play_the_default_controls():
    seen = []

    class Spy(LinkModel):
        controls = Box(1, 5, (2,))

        def rates(self, step):
            seen.append(step.controls.copy())
            return super().rates(step)

    env = BatchEnv(3, Manhattan(link_model=Spy(), others="random", share=0.25))
    env.reset(0)
    env.simulator.set_controls(np.full((3, 1, 2), 4, np.float32))
    env.step(np.zeros((3, 1), int))
    np.testing.assert_array_equal(seen[-1][..., 0], np.where(env.simulator.mine, 4, 1))


@pytest.mark.parametrize("kind", [Manhattan, Platoons])
def test_a_model_with_state_survives_a_copy_and_restarts_with_each_drop(kind):
    model = Drifting()
    env = BatchEnv(2, kind(link_model=model, reward="difference", **SHORT))
    first = trajectory(env, 4)
    copies = [copy.deepcopy(env), pickle.loads(pickle.dumps(env))]
    rest = trajectory(env, 9, seed=None)
    for one in copies:
        assert_alike(trajectory(one, 9, seed=None), rest, tolerance=0)
    assert_alike(trajectory(env, 4), first, tolerance=0)
    assert model.factor == 1.0
    factors = []
    for seed in (0, 1):
        env.reset(seed)
        env.step(np.zeros_like(random_actions(env, np.random.default_rng(0))))
        factors.append(env.simulator.modelled.model.factor)
    assert (factors[0] != factors[1]).all()


def broken(**members):
    return type("Broken", (LinkModel,), members)()


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"gains": lambda _, step: 1 / 0}, "gains raised ZeroDivisionError"),
        ({"gains": lambda _, step: step.gains[0]}, r"gains returned shape \(5, 4, 4\), not \(2, 5"),
        ({"gains": lambda _, step: step.gains * np.nan}, "gains returned NaN"),
        ({"gains": lambda _, step: -step.gains}, "gains returned -.*outside the range 0"),
        ({"gains": lambda _, step: None}, "gains must return an array of numbers"),
        ({"gains": lambda _, step: step.rb.fill(99)}, "gains raised .*read-only"),
        ({"rates": lambda _, step: 1 / 0}, "rates raised ZeroDivisionError"),
        ({"rates": lambda _, step: step.sinr}, "rates must return two arrays"),
        ({"rates": lambda _, step: (step.sinr, 0)}, r"rates, for the uplinks, returned shape \(\)"),
        ({"rates": lambda _, s: (s.sinr * np.nan, s.sinr)}, "rates, for the links, returned NaN"),
        ({"rates": lambda _, s: (s.rb - 1, s.rb)}, "rates, for the links, returned -1"),
        ({"controls": Discrete(3, start=1)}, "controls must be a Discrete that starts at 0"),
        ({"controls": Box(0, np.inf, (1,))}, "controls must be"),
        ({"controls": Discrete(3), "default_controls": 3}, "default_controls must lie in"),
        ({"controls": Box(0, 1, (2,)), "default_controls": 2}, "default_controls returned 2"),
    ],
)
def test_a_faulty_model_gets_an_error_that_names_it(members, message):
    def play():
        env = BatchEnv(2, Manhattan(link_model=broken(**members), ivue_power_dbm=-50))
        env.reset(0)
        env.step(np.full((2, 4), 8))

    with pytest.raises(PartError, match=f"link_model Broken.{message}"):
        play()


def test_a_class_or_a_function_is_no_model():
    with pytest.raises(ValueError, match=r"not a class: Unchanged\(\)"):
        Manhattan(link_model=Unchanged)
    with pytest.raises(ValueError, match=r"must be a cv2x_env\.LinkModel"):
        Platoons(link_model=print)


def test_memory_is_checked_before_the_gains_are_allocated():
    scenario = Manhattan(num_vehicles=100, observation="per-rb", link_model=Unchanged())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"num_envs=400 .* would need"):
            BatchEnv(400, scenario)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


def test_a_central_baseline_says_that_it_does_not_know_the_model():
    from cv2x_agents.loading import load_policy

    scenario = Manhattan(link_model=Unchanged(), **SHORT)
    with pytest.warns(ScenarioWarning, match="max-v2v does not know the link model Unchanged"):
        policy = load_policy("max-v2v", scenario)
    plain = cv2x_env.evaluate(policy, scenario.replace(link_model=None), 4).per_episode["score"]
    np.testing.assert_allclose(
        cv2x_env.evaluate(policy, scenario, 4).per_episode["score"], plain, 1e-4
    )


class OwnFading(LinkModel):
    """It draws its own fading from one generator, which it keeps in a list."""

    def __init__(self, rng):
        self.generators = [rng]

    def gains(self, step):
        return step.gains * (0.5 + self.generators[0].random())


GENERATORS = [np.random.default_rng, np.random.RandomState, random.Random]


@pytest.mark.parametrize("kind", [Manhattan, Platoons])
@pytest.mark.parametrize("delay_ms", [0, 1, 3])
def test_the_models_own_fading_is_observed_as_late_as_the_built_in_one(kind, delay_ms):
    model = OwnFading(np.random.default_rng())
    settings = {"fast_fading": False, "csi_delay_ms": delay_ms, "world": "persistent"}
    env = BatchEnv(2, kind(link_model=model, **settings, **SHORT))
    env.reset(0)
    true_db = []
    seen_db = []
    for _ in range(14):
        observations = env.step(random_actions(env, np.random.default_rng(0)))[0]
        seen = cv2x_env.decode_observation(env.scenario, observations)
        seen_db.append(seen.base_station_fading_db[0, 0, 0])
        true_db.append(10 * np.log10(env.snapshot().fading[0, -1, 0, 0]))
    assert np.ptp(true_db) > 1
    np.testing.assert_allclose(seen_db[delay_ms:], true_db[: 14 - delay_ms], atol=1e-3)


@pytest.mark.parametrize("generator", GENERATORS)
def test_each_generator_in_a_model_follows_the_episodes_seed_alone(generator):
    def fading(model_seed, seed):
        model = OwnFading(generator(model_seed))
        env = BatchEnv(1, Manhattan(link_model=model, fast_fading=False))
        env.reset(seed)
        return env.snapshot().fading.mean()

    assert fading(1, seed=0) == fading(2, seed=0) != fading(1, seed=1)


@pytest.mark.parametrize("generator", GENERATORS)
def test_a_model_is_the_same_whatever_the_state_of_its_generators(generator):
    assert content_digest(OwnFading(generator())) == content_digest(OwnFading(generator()))
    assert content_digest(np.random.default_rng(1)) != content_digest(np.random.default_rng(2))


def test_gains_that_draw_outside_the_model_are_refused():
    class Unseeded(LinkModel):
        rng = np.random.default_rng(0)

        def gains(self, step):
            return step.gains * self.rng.random()

    with pytest.raises(PartError, match=r"Unseeded\.gains gave two answers .* keep a generator"):
        BatchEnv(1, Manhattan(link_model=Unseeded())).reset(0)
