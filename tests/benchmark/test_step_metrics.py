"""Metrics of a step, and those that a wrapper adds, against loops that are written out."""

import json

import numpy as np
import pytest

from cv2x_env import TASKS, BatchEnv, BatchWrapper, Task, evaluate, per_step, training_seed
from cv2x_env.benchmark.results import load_results

EPISODES = 3
GRID = TASKS["manhattan-4"].scenario


def by_observation(observations, masks):
    """It acts on each row alone, so shuffling changes nothing."""
    return (np.abs(observations).sum(axis=-1) * 1000).astype(int) % masks.shape[-1]


def played(key, scenario=GRID):
    """That key of the info in the evaluation's episodes, as (steps, envs, agents)."""
    env = BatchEnv(EPISODES, scenario, autoreset=False)
    options = {"split": "evaluation", "consecutive_seeds": True}
    observations, info = env.reset(training_seed(0), options)
    steps = []
    for _ in range(scenario.max_cycles):
        observations, *_, info = env.step(by_observation(observations, info["action_mask"]))
        steps.append(info[key])
    return np.array(steps, float)


def measured(metric, source=GRID, **options):
    result = evaluate(by_observation, source, EPISODES, metrics={"own": metric}, **options)
    return result.per_episode["own"]


def rate(info):
    return info["rate_mbps"].sum(axis=1)


def power(info):
    return info["power_mw"].sum(axis=1)


@pytest.mark.parametrize("options", [{}, {"anonymous": True}, {"records": True}])
def test_a_step_metric_is_a_mean_or_a_ratio_of_sums(options):
    rates = played("rate_mbps").sum(axis=2)
    powers = played("power_mw").sum(axis=2)
    assert measured(per_step(rate), **options) == pytest.approx(rates.mean(axis=0))
    ratio = measured(per_step(rate, per=power), **options)
    assert ratio == pytest.approx(rates.sum(axis=0) / powers.sum(axis=0))


def test_steps_without_a_value_are_left_out():
    sinr = played("sinr")
    sends = played("power_mw") > 0
    assert not sends.all()
    found = measured(per_step(lambda info: np.where(info["power_mw"] > 0, info["sinr"], np.nan)))
    assert found == pytest.approx(sinr.mean(axis=(0, 2), where=sends))
    assert np.isnan(measured(per_step(lambda info: 0 * rate(info) / 0))).all()


def test_a_sidelinks_warm_up_is_left_out():
    scenario = TASKS["sidelink-100"].scenario.replace(warmup_s=0.3, max_cycles=5)
    steps = iter(range(1, 6))
    metric = per_step(lambda info: [next(steps)])
    evaluate(by_observation, scenario, 1, metrics={"own": metric})
    assert next(steps) == 3  # It was asked in two of the five steps.


def test_a_step_metric_cannot_change_what_the_policy_gets():
    def clears(info):
        info["action_mask"][...] = 0
        return rate(info)

    def by_mask(observations, masks):
        return masks.sum(axis=-1) - 6

    result = evaluate(by_mask, GRID, 1, metrics={"own": per_step(clears)})
    assert result.metrics["score"] == evaluate(by_mask, GRID, 1).metrics["score"]


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_in_a_mixed_fleet_it_sees_the_whole_road(share):
    mixing = {"others": by_observation, "share": share}
    assert measured(per_step(rate), **mixing) == pytest.approx(measured(per_step(rate)))
    assert measured(per_step(lambda info: info["mine"]), **mixing) == pytest.approx(share)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda info: info["nothing"], "raised KeyError"),
        (lambda info: info["sinr"].sum(), r"returned shape \(\), not \(3,\)"),
        (lambda info: info["sinr"].sum(axis=0), r"returned shape \(4,\)"),
        (lambda info: (1 + rate(info)) / 0, "returned infinity"),
        (lambda info: None, "must return an array of numbers"),
        (lambda info: "fast", "must return an array of numbers"),
    ],
)
def test_a_faulty_step_metric_is_named(function, words):
    with pytest.raises(ValueError, match=f"metric 'own' .*in step 1, {words}"):
        measured(per_step(function))


class Loudness(BatchWrapper):
    def reset(self, seed=None, options=None):
        self.total_mw = np.zeros(self.num_envs)
        self.first_agents_actions = np.zeros(self.num_envs)
        return super().reset(seed, options)

    def action(self, actions):
        self.first_agents_actions += actions[:, 0]
        return actions

    def reward(self, rewards, info):
        self.total_mw += info["power_mw"].sum(axis=1)
        return rewards

    def metrics(self):
        own = {"total_mw": self.total_mw, "first": self.first_agents_actions}
        return super().metrics() | own | {"score": np.ones(self.num_envs)}


class Missed(BatchWrapper):
    def metrics(self):
        metrics = super().metrics()
        return metrics | {"missed": 1 - metrics["delivery_rate"]}


@pytest.mark.parametrize("interface", ["raw", "shortlist"])
def test_a_wrapper_adds_metrics_and_overwrites_none(interface):
    plain = BatchEnv(1, GRID, interface=interface)
    expected = evaluate(by_observation, plain, EPISODES, metrics={"mw": per_step(power)})
    results = [
        evaluate(by_observation, Missed(Loudness(plain)), EPISODES, anonymous=anonymous)
        for anonymous in (False, True)
    ]
    for result in results:
        found = result.per_episode
        assert found["total_mw"] == pytest.approx(100 * expected.per_episode["mw"])
        assert found["missed"] == pytest.approx(1 - expected.per_episode["delivery_rate"])
        assert found["score"] == pytest.approx(expected.per_episode["score"])
        assert found["first"] == pytest.approx(results[0].per_episode["first"])
        assert not result.centralized and not result.changes
        assert "total_mw" in str(result)


def test_a_wrapper_that_only_adds_metrics_is_asked():
    assert "missed" in evaluate(by_observation, Missed(BatchEnv(1, GRID)), 1).metrics
    with pytest.raises(ValueError, match="Missed gives missed too"):
        evaluate(by_observation, Missed(BatchEnv(1, GRID)), 1, metrics={"missed": per_step(rate)})


@pytest.mark.integration
def test_both_kinds_come_back_from_other_processes(cv2x, tmp_path):
    from cv2x_agents import Method, compare

    class Missed(BatchWrapper):
        def metrics(self):
            return super().metrics() | {"missed": 1 - super().metrics()["delivery_rate"]}

    metrics = {"rate": per_step(lambda info: info["rate_mbps"])}
    task = Task("fast", 1, GRID, "rate", episodes=2, metrics=metrics)
    table = compare({"random": Method("random", wrappers=[Missed])}, task, seeds=2, jobs=2)
    assert table["missed"].tolist() == pytest.approx((1 - table["delivery_rate"]).tolist())
    (tmp_path / "own.py").write_text(
        "import cv2x_env\n@cv2x_env.per_step\ndef rate(info):\n    return info['rate_mbps']\n"
    )
    options = ("--task", "manhattan-4", "--episodes", 2, "--metric", "rate=own:rate")
    _, printed, _ = cv2x("evaluate", "random", *options, "--json")
    assert json.loads(printed)["metrics"]["rate"]["mean"] == pytest.approx(table["rate"][0])
    assert cv2x("benchmark", "random", *options, "--seeds", 1, "--out", "there")[0] == 0
    (stored,) = (x for x in load_results(["there"]) if x.policy == "random" and not x.published)
    assert stored.metrics["rate"] == pytest.approx(table["rate"][0])
