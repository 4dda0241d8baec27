"""Each sentence of the manual on what is enforced."""

import copy
import dataclasses
import warnings

import numpy as np
import pytest
from helpers import SMALL_WORLDS

from cv2x_env import TASKS, BatchEnv, BatchWrapper, ScenarioWarning, evaluate, write_report
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.results import Result

ROAD = SMALL_WORLDS["CV2X-Sidelink-v0"]


def eager(observations, masks):
    action = min(43, masks.shape[2] - 1)
    return action * masks[..., action]


def wrapper(**methods):
    return type("Mine", (BatchWrapper,), methods)


def after_reset(change):
    def reset(self, seed=None, options=None):
        start = BatchWrapper.reset(self, seed, options)
        change(self)
        return start

    return wrapper(reset=reset)


def cut_short(self, actions):
    observations, rewards, terminated, truncated, info = BatchWrapper.step(self, actions)
    return observations, rewards, terminated, truncated | (self.simulator.steps >= 4), info


def rehearse(self, seed=None, options=None):
    self.env.reset(seed, options), self.env.step(np.zeros((self.num_envs, 5), int))
    return self.env.reset(seed, options)


def strengthen(self):
    self.simulator.radio.gain[...] *= 100


CHANGES = {
    "switches off": (after_reset(lambda self: self.set_active(0, False)), "simulation"),
    "edits the gains": (after_reset(strengthen), "simulation"),
    "truncates": (wrapper(step=cut_short), "length"),
    "sets the length": (
        after_reset(lambda self: setattr(self.simulator, "max_cycles", 20)),
        "length",
    ),
    "rehearses": (wrapper(reset=rehearse), "length"),
    "fixes the seed": (wrapper(reset=lambda self, _, options: self.env.reset(7, options)), "seeds"),
    "drops the split": (wrapper(reset=lambda self, seed, _: self.env.reset(seed)), "seeds"),
}


@pytest.mark.filterwarnings("ignore::cv2x_env.ScenarioWarning")
@pytest.mark.parametrize("interface", ["raw", "shortlist"])
@pytest.mark.parametrize(("kind", "what"), CHANGES.values(), ids=CHANGES)
def test_a_method_that_changes_its_episodes_is_not_the_task(kind, what, interface):
    with pytest.warns(ScenarioWarning, match=f"changed the {what}, so this is not k5"):
        result = evaluate(eager, kind(BatchEnv(1, "k5", interface=interface)), 30)
    assert result.task is None and f"changed the {what}" in result.marks
    plain = evaluate(eager, scenario=result.scenario, episodes=30)
    board = Leaderboard(Result.from_dict(x.to_dict()) for x in (result, plain))
    assert len({task for section in board.sections for task in section.tasks}) == 2


@pytest.mark.filterwarnings("ignore::cv2x_env.ScenarioWarning")
def test_a_wrapper_has_no_say_in_the_metrics():
    boasts = wrapper(metrics=lambda _: {"score": np.ones(30)}, action=lambda _, actions: actions)
    result = evaluate(eager, boasts(BatchEnv(1, "k5")), 30)
    np.testing.assert_equal(result.per_episode, evaluate(eager, "k5", 30).per_episode)


def looks(read):
    def observation(self, observations, info):
        read(self, info)
        return observations

    return wrapper(observation=observation)


def quietly(self, info):
    try:
        self.snapshot()
    except Exception:
        return


def reward_then_observe():
    def reward(self, rewards, info):
        self.last = rewards
        return rewards

    def observation(self, observations, info):
        return observations * (getattr(self, "last", np.ones(1))[..., None] > 0)

    return wrapper(reward=reward, observation=observation)


READS = {
    "acknowledgements": looks(lambda _, info: np.asarray(info["received"])),
    "a copy of the info": looks(lambda _, info: dict(info)["receivers"].sum()),
    "the snapshot": looks(lambda self, _: self.snapshot()),
    "unwrapped": looks(lambda self, _: self.unwrapped.snapshot()),
    "the state": looks(lambda self, _: self.env.state()),
    "the metrics": looks(lambda self, _: self.metrics()),
    "the simulator": looks(lambda self, _: self.simulator.arrays),
    "a copy of the environment": looks(lambda self, _: copy.deepcopy(self.env)),
    "and hides the error": looks(quietly),
    "the rewards": reward_then_observe(),
    "for the mask": wrapper(mask=lambda _, masks, info: masks | (info["received"] > 0)[..., None]),
}


@pytest.mark.parametrize("anonymous", [True, False])
@pytest.mark.parametrize("kind", READS.values(), ids=READS)
def test_a_wrapper_that_reads_what_no_agent_knows_is_marked_centralized(kind, anonymous):
    with pytest.warns(ScenarioWarning, match="marked centralized, as a wrapper reads"):
        result = evaluate(eager, kind(BatchEnv(1, ROAD)), 2, anonymous=anonymous)
    assert result.centralized and not result.changes


def test_known_info_gives_no_view_of_the_rest():
    bases = []
    evaluate(eager, looks(lambda _, info: bases.append(info["active"].base))(BatchEnv(1, ROAD)), 1)
    assert bases and all(base is None for base in bases)


def pass_on(self, actions):
    observations, rewards, *flags, info = self.env.step(actions)
    return observations, 2 * rewards, *flags, {**info, "mine": 1}


HONEST = {
    "reads its own link": looks(lambda _, info: info["satisfied"] + info["sinr"]),
    "passes the rest on": wrapper(step=pass_on),
    "only pays": wrapper(reward=lambda self, *_: self.snapshot().load_bits),
    "pays and observes": wrapper(
        reward=lambda _, rewards, info: rewards + 0.1 * info["sum_capacity"],
        observation=lambda _, observations, info: observations,
    ),
}


@pytest.mark.parametrize("kind", HONEST.values(), ids=HONEST)
def test_an_honest_wrapper_keeps_its_task_and_its_score(kind):
    with warnings.catch_warnings(action="error"):
        result = evaluate(eager, kind(BatchEnv(1, "light")), 3)
    assert result.task.name == "light" and result.marks == ("in Mine",)
    np.testing.assert_equal(result.per_episode, evaluate(eager, "light", 3).per_episode)


def in_place(values):
    values -= values.mean(axis=1, keepdims=True)
    values[values < 0] = 0
    return values


PAYS = {
    "clip": lambda x: np.clip(x, 0.1, 1),
    "where": lambda x: np.where(x > 0, x, -1),
    "methods": lambda x: x.clip(0, 1).round(2).astype(float).T.T,
    "a team's": lambda x: np.broadcast_to(x.sum(axis=1)[:, None], x.shape) + np.zeros_like(x),
    "in place": in_place,
}


@pytest.mark.parametrize("pay", PAYS.values(), ids=PAYS)
def test_numpy_in_a_reward_marks_nothing_unless_its_result_is_shown(pay):
    def reward(self, rewards, info):
        self.paid = pay(info["sum_capacity"] / 2)
        return self.paid

    def show(self, observations, info):
        return observations * (np.asarray(vars(self).get("paid", 1))[..., None] != 9)

    honest = wrapper(reward=reward, action=lambda _, actions: actions)
    assert not evaluate(eager, honest(BatchEnv(1, "k5")), 2).centralized
    with pytest.warns(ScenarioWarning, match=r"reads info\['sum_capacity'\]"):
        shows = wrapper(reward=reward, observation=show)
        assert evaluate(eager, shows(BatchEnv(1, "k5")), 2).centralized


@pytest.mark.parametrize(
    "write", [lambda kept, x: np.copyto(kept, x), lambda kept, x: np.add(kept, x, out=kept)]
)
def test_a_reward_cannot_write_what_is_withheld_into_an_array(write):
    def reward(self, rewards, info):
        write(np.zeros(rewards.shape), rewards)
        return rewards

    with pytest.warns(ScenarioWarning, match="reads the rewards"):
        evaluate(eager, wrapper(reward=reward, action=lambda _, x: x)(BatchEnv(1, "k5")), 2)


def test_a_wrapper_that_only_pays_cannot_signal_through_the_mask():
    def reward(self, rewards, info):
        info["action_mask"][...] = 0
        return rewards

    result = evaluate(eager, wrapper(reward=reward)(BatchEnv(1, "k5")), 20)
    np.testing.assert_equal(result.per_episode, evaluate(eager, "k5", 20).per_episode)


def test_a_wrappers_own_fault_is_still_an_error():
    with pytest.raises(ZeroDivisionError):
        evaluate(eager, looks(lambda *_: 1 / 0)(BatchEnv(1, "k5")), 2)


def test_a_policy_cannot_turn_centralized_in_mid_episode():
    def turncoat(observations, masks, *snapshot):
        turncoat.centralized = True
        assert not snapshot
        return eager(observations, masks)

    assert not evaluate(turncoat, "k5", 2).centralized


def test_a_task_made_by_hand_does_not_pass_for_ours():
    forged = dataclasses.replace(TASKS["k40"], scenario=TASKS["k5"].scenario)
    with pytest.warns(ScenarioWarning, match="this is not the task k40"):
        assert evaluate(eager, forged, 2).task is None


def test_incomplete_rows_are_named_and_ranked_last(tmp_path):
    def result(policy, score, seed=0, episodes=1000, **more):
        metrics = dict.fromkeys(("score", "sum_capacity", "satisfied_rate"), score)
        return Result(policy, False, "k5", 1, seed, episodes, metrics, **more)

    board = Leaderboard(
        [
            result("whole", 0.2),
            result("also whole", 0.1, interface="shortlist"),
            result("brief", 0.9, episodes=3),
            result("unlucky", 0.8, failures=("k5 seed 1",)),
            result("choosy", 0.7, seed=4),
            result("edited", 0.6, edited=("helper.py",)),
        ]
    )
    assert [[row[0], row[-1]] for row in board.sections[0].scores().rows] == [
        ["whole", ""],
        ["also whole (shortlist)", ""],
        ["brief [incomplete]", "3 of 1,000 episodes"],
        ["unlucky [incomplete]", "k5 seed 1 failed"],
        ["choosy [incomplete]", "seeds 4 are not the first"],
        ["edited [incomplete]", "helper.py was saved during the run"],
    ]
    assert list(board.sections[0].leads) == [("whole", "also whole")]
    write_report(board.results, tmp_path)
    for name in ("runs.csv", "summary.csv", "leaderboard.md", "leaderboard.tex", "report.html"):
        text = (tmp_path / name).read_text()
        assert "shortlist" in text and "3 of 1,000 episodes" in text, name
    assert "shortlist" in (tmp_path / "improvement.csv").read_text()


def test_no_attribute_of_the_restricted_layer_leads_to_the_simulator():
    def observation(self, observations, info):
        assert not vars(self.simulator)
        return observations

    assert not evaluate(eager, wrapper(observation=observation)(BatchEnv(1, "k5")), 2).centralized
