"""The platoons against the original's measured values, and a plain transcription."""

import numpy as np
import pytest
from helpers import any_actions
from scipy import stats

from cv2x_agents.baselines.platoon import MaxWeight, WhenDue, encode
from cv2x_agents.loading import load_policy
from cv2x_env import TASKS, WORLDS, BatchEnv, Platoons, evaluate, play_episode, training_seed

LONG = TASKS["platoon-long"].scenario
ORIGINAL = WORLDS["CV2X-Platoon-v0"].settings()
ORIGINAL_LONG = ORIGINAL.replace(num_platoons=7, platoon_size=8, gap_m=35)


def originals_random(scenario):
    rng = np.random.default_rng(0)
    ends = ((0, 3), (0, 2), (1, 31))
    return lambda _, masks: encode(scenario, *(rng.integers(*x, masks.shape[:2]) for x in ends))


# The mean age, the share delivered, the reports' Mbit/s and the mean reward, with standard errors.
@pytest.mark.parametrize(
    ("scenario", "name", "means", "errors"),
    [
        (ORIGINAL, "random", (7.18, 1, 1.448, -1.957), (0.08, 0.0005, 0.012, 0.007)),
        (ORIGINAL, "load-first", (16.89, 0.973, 2.855, -2.25), (0.21, 0.003, 0.033, 0.02)),
        (ORIGINAL_LONG, "random", (10.84, 0.369, 1.416, -4.098), (0.09, 0.008, 0.011, 0.014)),
        (ORIGINAL_LONG, "load-first", (38.3, 0.509, 1.118, -5.436), (0.23, 0.007, 0.029, 0.033)),
    ],
)
def test_reference_values(scenario, name, means, errors):
    env = BatchEnv(600, scenario, autoreset=False)
    policy = originals_random(scenario) if name == "random" else load_policy(name, scenario)
    reward = play_episode(policy, env, *env.reset(0)).mean(axis=1) / 100
    found = [env.metrics()[x] for x in ("mean_age_ms", "delivery_rate", "sum_capacity_mbps")]
    for ours, mean, error in zip((*found, reward), means, errors, strict=True):
        assert abs(ours.mean() - mean) <= 3 * np.hypot(error, stats.sem(ours))


class Transcription:
    """One subframe of one copy, from its snapshot. A choice is (RB, mode, dBm)."""

    def __init__(self, scenario, view, choices):
        self.view, self.choices = view, choices
        count, size = scenario.num_platoons, scenario.platoon_size
        self.base_station = count * size
        self.followers = np.arange(count, self.base_station).reshape(count, -1)

    def heard_mw(self, receiver, sender):
        rb, _, dbm = self.choices[sender]
        loss_db = self.view.loss_db[receiver, sender] - (6 if receiver == self.base_station else -3)
        return 10 ** ((dbm - loss_db) / 10) * self.view.fading[receiver, sender, rb]

    def disturbances_mw(self, own, absent=None):
        rb, mode, _ = self.choices[own]
        rivals = [k for k, x in enumerate(self.choices) if x[0] == rb and k not in (own, absent)]
        receivers = self.followers[own] if mode else [self.base_station]
        return {at: 10**-11.4 + sum(self.heard_mw(at, k) for k in rivals) for at in receivers}

    def bits(self, own, absent=None):
        sinrs = (self.heard_mw(at, own) / x for at, x in self.disturbances_mw(own, absent).items())
        return 180 * np.log2(1 + min(sinrs)) * (own != absent)


def choices_of(actions):
    return [(int(1.5 * (a + 1)), int(b >= 0), max(15 * (c + 1), 1)) for a, b, c in actions]


def test_a_step_matches_a_plain_transcription():
    scenario = Platoons(num_platoons=6, platoon_size=3, payload_bytes=1500, age_cap_ms=12)
    env, rng = BatchEnv(1, scenario), np.random.default_rng(0)
    env.reset(1)
    age, load, ages = np.ones(6), np.full(6, 12_000.0), []
    for _ in range(40):
        actions = any_actions(env, rng)
        choices = choices_of(actions[0].tolist())
        now = Transcription(scenario, env.snapshot().world(0), choices)
        tried_sinr, tried_rate = env.leave_one_out(actions)
        without = [[now.bits(own, absent) for own in range(6)] for absent in (*range(6), None)]
        np.testing.assert_allclose(180 * tried_rate[0], without, atol=0.1)
        bits, (_, mode, dbm) = np.array(without[-1]), np.transpose(choices)
        good = (mode == 0) & (bits >= 540)
        age, load = np.where(good, 1, np.minimum(age + 1, 12)), (load - bits * mode).clip(0)
        ages.append(age)
        observations, rewards, *_, info = env.step(actions)
        np.testing.assert_allclose(info["sinr"], tried_sinr[:, -1], rtol=1e-5)
        costs = 4.95 * load / 12_000 + age / 20 + 0.5 * np.log(dbm) / np.log(5)
        np.testing.assert_allclose(rewards[0], 0.05 * good - costs, atol=1e-4)

        view = env.snapshot().world(0)
        then = Transcription(scenario, view, choices)
        heard = [np.log10(max(then.disturbances_mw(own).values())) / 6 + 1 for own in range(6)]
        np.testing.assert_allclose(info["team_reward"], -np.mean(heard), atol=1e-4)
        for own in range(6):
            expected = []
            for receivers in ([then.base_station], then.followers[own]):
                expected += [(view.loss_db[receivers, own] - 60) / 60]
                expected += [(10 - 10 * np.log10(view.fading[receivers, own].ravel())) / 35]
            expected += [[heard[own], age[own] / 12, load[own] / 12_000]]
            np.testing.assert_allclose(observations[0, own], np.concatenate(expected), atol=1e-4)
    assert env.metrics()["mean_age_ms"] == pytest.approx(np.mean(ages))
    assert np.max(ages) == 12 and load.min() == 0


def test_the_difference_reward_is_what_a_leader_adds_to_the_team():
    scenario = LONG.replace(reward="difference", payload_bytes=800)
    env, rng = BatchEnv(1, scenario), np.random.default_rng(0)
    env.reset(0)
    for step in range(30):
        actions, view = any_actions(env, rng), env.snapshot().world(0)
        now = Transcription(scenario, view, choices_of(actions[0].tolist()))
        bits = np.array([[now.bits(own, gone) for own in range(7)] for gone in (*range(7), None)])
        load, serves = view.load_bits / 6400, actions[0, :, 1] >= 0
        served = 40 * ((load / (1 - step / 100)) ** 2).clip(0.1, 4) * np.minimum(bits / 6400, load)
        team = np.where(serves, served, 0.2 * view.age_ms * (bits >= 540)).sum(axis=1)
        expected = team[-1] - team[:-1] - 0.1 * view.age_ms
        np.testing.assert_allclose(env.step(actions)[1][0], expected, atol=2e-3)


def test_followers_stand_behind_their_leader_in_its_lane_also_after_turns():
    scenario = Platoons(num_platoons=9, gap_m=10, speed_kmh=400, deadline_ms=50, max_cycles=2000)
    env = BatchEnv(20, scenario)
    env.reset(0)

    def platoons_m():
        places_m = env.snapshot().vehicle_positions_m
        return places_m[:, :9], places_m[:, 9:].reshape(20, 9, 3, 2) - places_m[:, :9, None]

    leaders_m, behind_m = platoons_m()
    lanes_m = leaders_m[0, range(9), [0, 0, 1, 1] * 2 + [0]]
    first_eight = [247.375, 125.875, 217.375, 430.375, 372.375, 250.875, 433.875, 646.875]
    assert lanes_m.tolist() == [*first_eight, 122.375]
    backwards = np.tile([(0, 1), (0, -1), (1, 0), (-1, 0)], (3, 1))[:9, None]
    np.testing.assert_allclose(behind_m - backwards * [[10], [20], [30]], 0, atol=1e-9)
    for _ in range(1000):
        env.step(np.zeros((20, 9, 3)))
    later_m = platoons_m()[1]
    np.testing.assert_allclose(abs(later_m).sum(axis=3) - [10, 20, 30], 0, atol=1e-9)
    assert not later_m.prod(axis=3).any() and not np.allclose(later_m, behind_m)


def test_the_age_carries_over_in_a_persistent_drop_and_the_load_starts_anew():
    env = BatchEnv(1, Platoons(world="persistent", deadline_ms=30, max_cycles=30))
    env.reset(0)
    for _ in range(30):
        observations = env.step(np.ones((1, 5, 3)))[0]  # All serve, and none reports.
    np.testing.assert_allclose(observations[0, :, -2:], [[0.31, 1]] * 5)
    np.testing.assert_allclose(env.reset(0)[0][0, :, -2:], [[0.01, 1]] * 5)


@pytest.mark.parametrize("allow_silence", [False, True])
def test_an_index_plays_as_its_continuous_twin(allow_silence):
    continuous = Platoons(allow_silence=allow_silence)
    discrete, rng = continuous.replace(continuous_power=False), np.random.default_rng(0)
    one, twin = BatchEnv(8, continuous), BatchEnv(8, discrete)
    one.reset(0), twin.reset(0)
    dbm = rng.choice([0, 1, 8, 15, 23, 30], (8, 5))
    choice = (rng.integers(3, size=(8, 5)) * (dbm > 0), rng.integers(2, size=(8, 5)) * (dbm > 0))
    ours, theirs = (env.step(encode(env.scenario, *choice, dbm)) for env in (one, twin))
    np.testing.assert_allclose(ours[0], theirs[0], atol=1e-5)
    power_mw = np.where(dbm > 0, 10 ** (dbm / 10), 10**0.1 * (not allow_silence))
    np.testing.assert_allclose([x[-1]["power_mw"] for x in (ours, theirs)], [power_mw] * 2, 1e-5)


def test_when_due_keeps_its_clock_across_the_episodes_of_a_persistent_drop():
    scenario = TASKS["platoon-heavy"].scenario.replace(world="persistent")
    policy, returns = WhenDue(scenario), []
    for steps, episodes in ((300, 1), (150, 2)):
        env = BatchEnv(2, scenario.replace(max_cycles=steps), autoreset=False)
        policy.restart()
        seeds = [0, None][:episodes]
        returns.append(sum(play_episode(policy, env, *env.reset(seed)) for seed in seeds))
    np.testing.assert_allclose(*returns, rtol=1e-6)


def test_records_add_up_to_the_metrics():
    scenario = ORIGINAL_LONG.replace(max_cycles=200)
    result = evaluate(load_policy("random", scenario), scenario, 6, records=True)
    for column, metric in (("delivered", "delivery_rate"), ("mean_age_ms", "mean_age_ms")):
        by_episode = result.records[column].reshape(6, 14).mean(axis=1)
        np.testing.assert_allclose(by_episode, result.per_episode[metric])
    latency_ms = np.nanmean(result.records["latency_ms"].reshape(6, 14), axis=1)
    np.testing.assert_allclose(latency_ms, result.per_episode["mean_latency_ms"], rtol=1e-6)


@pytest.mark.parametrize("task", ["platoon", "platoon-long", "platoon-heavy"])
def test_a_task_has_room_and_no_shortcut_wins_it(task):
    scenario = TASKS[task].scenario.replace(allow_silence=True)
    env, central = BatchEnv(12, scenario, autoreset=False), load_policy("max-weight", TASKS[task])

    def score(policy):
        play_episode(policy, env, *env.reset(training_seed(0)))
        return env.metrics()["score"].mean()

    def starving(*given):
        return np.where(np.arange(env.num_agents)[:, None], central(*given), -1)

    def always(mode, dbm):
        rbs = np.tile(np.arange(env.num_agents) % 3, (12, 1))
        return lambda *_: encode(scenario, rbs, mode, dbm)

    starving.centralized = True
    best, rule, random = (
        score(central),
        *(score(load_policy(x, task)) for x in ("when-due", "random")),
    )
    assert random < best / 2 and random < rule < 0.7 * best
    assert score(always(0, 0)) == score(always(0, 30)) == 0 and score(always(1, 30)) < 0.02
    assert score(starving) < rule


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"platoon_size": 1}, "platoon_size"),
        ({"platoon_size": 30}, "platoon_size=30 at gap_m=25 is 725 m long"),
        ({"num_platoons": 0}, "num_platoons"),
        ({"num_platoons": 1000, "platoon_size": 21}, "num_platoons and platoon_size"),
        ({"report_bits": 10**6}, "no report of report_bits=1000000 fits"),
        ({"age_cap_ms": 1}, "age_cap_ms"),
        ({"power_levels_dbm": []}, "power_levels_dbm"),
        ({"power_levels_dbm": [0]}, "power_levels_dbm"),
    ],
)
def test_an_impossible_setting_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        Platoons(**settings)


def test_the_difference_reward_is_right_among_many_on_one_rb():
    scenario = Platoons(num_platoons=24, num_rbs=1, report_bits=20, reward="difference")
    env = BatchEnv(1, scenario)
    env.reset(0)
    actions = any_actions(env, np.random.default_rng(0))
    choices = [(0, mode, dbm) for _, mode, dbm in choices_of(actions[0].tolist())]
    now = Transcription(scenario, env.snapshot().world(0), choices)
    bits = np.array([[now.bits(own, gone) for own in range(24)] for gone in (*range(24), None)])
    team = np.where(actions[0, :, 1] >= 0, 40 * bits / 32_000, 0.2 * (bits >= 20)).sum(axis=1)
    np.testing.assert_allclose(env.step(actions)[1][0], team[-1] - team[:-1] - 0.1, atol=1e-4)


def test_no_leader_can_improve_on_max_weights_plan_alone():
    scenario = Platoons(num_platoons=3, continuous_power=False, power_levels_dbm=(30, 10))
    env = BatchEnv(1, scenario)
    observations, info = env.reset(3)
    view = env.snapshot()
    plan = MaxWeight(scenario)(observations, info["action_mask"], view)[0].tolist()

    def worth(actions):
        choices = [(x // 4, x // 2 % 2, (30, 10)[x % 2]) for x in actions]
        bits = np.array([Transcription(scenario, view.world(0), choices).bits(x) for x in range(3)])
        return np.where([x[1] for x in choices], 60 * bits / 32_000, bits > 540).sum()

    changes = [[*plan[:own], action, *plan[own + 1 :]] for own in range(3) for action in range(12)]
    assert max(map(worth, changes)) == pytest.approx(worth(plan), abs=1e-4)
    assert worth(plan) > 2
