"""A trained policy's figure belongs to what was trained, or it is refused."""

import contextlib
import re
import shutil
from dataclasses import dataclass

import numpy as np
import pytest
import safetensors.torch
import torch
from games import Game
from helpers import SMALL_WORLDS
from torch import nn

from cv2x_agents import pretrained
from cv2x_agents.baselines.random_choice import RandomSelection
from cv2x_agents.catalogue import learner_class, ready_made
from cv2x_agents.loading import load_policy
from cv2x_agents.paper.federated import FederatedSettings, InTurns
from cv2x_agents.runs import Run, StoredPolicy, load_torch_policy, save_torch_policy, train
from cv2x_env import ENV_ID, TASKS, BatchEnv, BatchWrapper, Scenario, evaluate
from cv2x_env.envs.meaning import keep_meaning
from cv2x_env.worlds.nrsidelink.spaces import decode_action

CROSSROAD, NR, SIDELINK = (
    SMALL_WORLDS[f"CV2X-{name}-v0"] for name in ("Crossroad", "NRSidelink", "Sidelink")
)
SMALL = {"num_envs": 1, "hidden_units": 4, "memory_size": 20, "other_tasks": ()}
SMALL |= {"agents_per_task": 1, "deeper_units": (), "warmup_steps": 2, "batch_size": 4}


def small_run(name, source=CROSSROAD, **settings):
    kind = learner_class(name).settings_type
    known = {key: value for key, value in SMALL.items() if key in kind.__dataclass_fields__}
    return Run(name, source, kind(**known | {"epochs": 1} | settings), 0)


@pytest.mark.parametrize(
    "changes", [{"transmissions": 3}, {"scheduling": "dynamic", "power_dbm": 20}]
)
def test_an_nr_policy_keeps_the_meaning_of_its_actions(tmp_path, changes):
    train(small_run("ippo", BatchEnv(1, NR)), tmp_path)
    seen, _ = BatchEnv(9, NR).reset(0)
    stored, found = StoredPolicy.read(tmp_path), []
    for scenario in (NR, NR.replace(**changes)):
        masks = np.ones((*seen.shape[:2], scenario.num_actions), np.int8)
        policy = stored.build(scenario)
        found.append(decode_action(scenario, policy(seen, masks)))
    np.testing.assert_equal(*found)
    assert policy.training_steps == 8 and len(set(found[0].transmissions.ravel())) == 3
    masks[..., 1:] = 0  # Agents without a vehicle have such masks.
    assert not policy(seen, masks).any()


@pytest.mark.parametrize(
    ("home", "interface", "changes", "told"),
    [
        (NR, "raw", {"power_choices_dbm": (23, 9, 3)}, "power_dbm was (23.0, 17.0, 11.0) and is"),
        (NR, "raw", {"vehicles_per_km": 9, "messages": "cam"}, ""),
        (CROSSROAD, "shortlist", {"power_levels_dbm": (0, 5, 9)}, "power_levels_dbm was"),
        (CROSSROAD, "shortlist", {"max_power_dbm": 10}, "max_power_dbm was 23.0 and is 10.0"),
        (CROSSROAD, "shortlist", {"num_rbs": 7, "num_pairs": 9, "channel": "3gpp-urban"}, ""),
        (CROSSROAD, "raw", {"num_ivues": 2}, ""),
        (SIDELINK.replace(rate_hz=10), "raw", {"rate_hz": 20, "num_subchannels": 4}, "rate_hz was"),
        (SIDELINK, "shortlist", {"rate_hz": 20, "vehicles_per_km": 9}, ""),
    ],
)
def test_a_policy_is_refused_where_only_the_numbers_agree(tmp_path, home, interface, changes, told):
    env = BatchEnv(1, home, interface=interface)
    save_torch_policy(nn.Sequential(nn.Linear(1, 1)), env, tmp_path)
    with pytest.raises(ValueError, match=re.escape(told)) if told else contextlib.nullcontext():
        assert load_policy(str(tmp_path), home.replace(**changes)).interface == interface


def test_a_users_environment_says_itself_what_must_agree():
    @dataclass(frozen=True, kw_only=True)
    class Rules(Game):
        shape_fields = ("rules",)

    with pytest.raises(ValueError, match="rules was two-step and is recall"):
        keep_meaning(lambda *_: 0, [Rules()], used_in=Rules(rules="recall"))


def test_actions_are_not_translated_behind_a_wrapper(tmp_path):
    class Reversed(BatchWrapper):
        def action(self, actions):
            return NR.num_actions - 1 - actions

    save_torch_policy(nn.Sequential(nn.Linear(1, 1)), Reversed(BatchEnv(1, NR)), tmp_path)
    with pytest.raises(ValueError, match=r"transmissions was \(1, 2, 3\) and is \(3, 1, 2\)"):
        StoredPolicy.read(tmp_path).build(NR.replace(transmissions=3))


def test_a_learners_policy_is_told_of_the_scenario_that_it_is_evaluated_in():
    policy = learner_class("iql")(BatchEnv(1, NR), small_run("iql").settings).policy()
    # This action means one copy, and a new grant.
    policy.for_scenario(NR)._network.head.bias.data[1] = 1e6
    other, sent = NR.replace(transmissions=3), []
    for one in (policy, lambda _, masks: masks[..., 0] * (1 + 6)):
        sent.append(evaluate(one, other, 1).per_episode)
    assert decode_action(other, 7) == decode_action(NR, 1)
    np.testing.assert_equal(*sent)
    with pytest.raises(ValueError, match="max_power_dbm"):
        evaluate(load_policy("pretrained", CROSSROAD), CROSSROAD.replace(max_power_dbm=9), 1)


def test_a_policy_says_what_it_trained_on_and_which_training_it_is(tmp_path):
    learner = train(small_run("ippo", TASKS["k5"].scenario), tmp_path)
    fresh, stored = learner.policy(), load_policy(str(tmp_path), "k10")
    assert fresh.trained_on == stored.trained_on == "k5"
    assert fresh.training_id == stored.training_id != type(learner)("k5").policy().training_id
    shipped, folder = (
        load_policy(x, "jam") for x in ("pretrained", str(pretrained._FOLDER / "crossroad-scorer"))
    )
    assert shipped.training_id == folder.training_id
    assert set(shipped.trained_on.split("; ")) == set(folder.trained_on.split("; ")) > {"relay"}


def spoil(path, value, start=""):
    """Write one value into one tensor, as another program would: without our checksum."""
    tensors = safetensors.torch.load(path.read_bytes())
    names = sorted(k for k, x in tensors.items() if x.is_floating_point() and k.startswith(start))
    tensors[names[0]].view(-1)[0] = value
    safetensors.torch.save_file(tensors, path)


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[-8] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("name", ["ippo", "dqn", "shared-ppo", "crossroad-scorer"])
def test_damaged_files_get_no_score_and_are_not_resumed(tmp_path, name):
    run = small_run(name)
    train(run, tmp_path / "whole")
    harms = [
        (flip_a_bit, "content has changed"),
        (lambda path: spoil(path, np.nan), "not finite"),
        (lambda path: spoil(path, -np.inf), "not finite"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "content has changed"),
    ]
    for index, (harm, problem) in enumerate(harms):
        folder = shutil.copytree(tmp_path / "whole", tmp_path / str(index))
        harm(folder / "weights.safetensors"), harm(folder / "checkpoint.safetensors")
        with pytest.raises(ValueError, match=rf"weights\.safetensors is damaged: .*{problem}"):
            StoredPolicy.read(folder).build()
        with pytest.raises(ValueError, match=rf"checkpoint\.safetensors is damaged: .*{problem}"):
            train(run, folder, resume=True)


def test_a_users_network_may_hold_an_infinity_but_no_nan(tmp_path):
    network = nn.Linear(CROSSROAD.observation_size, CROSSROAD.num_actions)
    network.bias.data[5] = -np.inf
    save_torch_policy(network, BatchEnv(1, CROSSROAD), tmp_path)
    assert evaluate(load_torch_policy(tmp_path, network), CROSSROAD, 1).policy == "torch-policy"
    spoil(tmp_path / "weights.safetensors", np.nan)
    with pytest.raises(ValueError, match="bias is not finite"):
        load_torch_policy(tmp_path, network)


@pytest.mark.parametrize("harm", [flip_a_bit, lambda path: spoil(path, np.nan)])
@pytest.mark.parametrize(("task", "folder"), [("k10", "k10"), ("light", "crossroad-scorer")])
def test_damaged_shipped_weights_get_no_score(tmp_path, monkeypatch, task, folder, harm):
    harm(shutil.copytree(pretrained._FOLDER / folder, tmp_path / folder) / "weights.safetensors")
    monkeypatch.setattr(pretrained, "_FOLDER", tmp_path)
    with pytest.raises(ValueError, match=r"weights\.safetensors is damaged"):
        load_policy("pretrained", task)


@pytest.mark.parametrize(("value", "problem"), [(np.nan, "has diverged"), (1e30, "not finite")])
def test_a_learner_that_has_diverged_gets_no_score(value, problem):
    learner = learner_class("iql")(Game())
    for weights in learner.network.parameters():
        weights.data[...] = value
    with pytest.raises(ValueError, match=problem):
        evaluate(learner.policy(), Game(), 1)


@pytest.mark.parametrize(
    "name", ["ippo", "torch", "turns", "uniform", "random-selection", "pretrained"]
)
def test_each_evaluation_draws_as_the_first_does(tmp_path, name):
    def build():
        if name == "ippo":
            return learner_class(name)(CROSSROAD).policy()
        if name == "turns":
            return InTurns(RandomSelection(CROSSROAD), CROSSROAD, FederatedSettings())
        return load_policy(str(tmp_path) if name == "torch" else name, CROSSROAD)

    save_torch_policy(nn.Sequential(nn.Linear(34, 80)), BatchEnv(1, CROSSROAD), tmp_path)
    policy, as_released = build(), build()
    as_released.restart = None
    first, *later = (evaluate(x, CROSSROAD, 4).per_episode for x in (as_released, policy, policy))
    np.testing.assert_equal(later, [first, first])


@pytest.mark.parametrize(
    ("name", "settings", "timed"),
    [
        ("ippo", {}, "learning rate"),
        ("qmix", {"updates": 1}, "learning rate and exploration"),
        ("shared-ppo", {}, "learning rate and entropy bonus"),
        ("crossroad-scorer", {}, "learning rate and temperature"),
        ("dqn", {"fingerprint": True}, "fingerprint"),
        ("dqn", {}, ""),
    ],
)
def test_more_epochs_equal_an_unbroken_run_or_are_refused(tmp_path, name, settings, timed):
    short, long = (small_run(name, epochs=epochs, **settings) for epochs in (2, 3))
    learner = train(short, tmp_path / "broken")
    train(short, tmp_path / "broken", resume=True)
    if timed:
        with pytest.raises(ValueError, match=f"with epochs=3: its epochs=2 set the pace .*{timed}"):
            train(long, tmp_path / "broken", resume=True)
        with pytest.raises(ValueError, match=f"past its epochs=2, which set the pace .*{timed}"):
            learner.learn(1)
        assert Run.read(tmp_path / "broken").settings.epochs == learner.epoch == 2
    else:
        learner.learn(1)
        resumed = train(long, tmp_path / "broken", resume=True)
        whole = train(long, tmp_path / "whole")
        torch.testing.assert_close([learner.weights(), resumed.weights()], [whole.weights()] * 2)


class Stuck(BatchWrapper):
    """The first agent may take only `allowed`."""

    allowed = ()

    def observation(self, observations, info):
        info["action_mask"][:, 0] = np.isin(np.arange(self.action_space.n), self.allowed)
        return observations


class Waiting(Stuck):
    allowed = (0,)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("ippo", {}),
        ("iql", {}),
        ("qmix", {}),
        ("dqn", {"remember": "subframes"}),
        ("dqn", {"remember": "subframes", "double": True}),
    ],
)
def test_an_agent_without_a_legal_action_counts_as_waiting(name, settings):
    weights = []
    for wrapper in (Stuck, Waiting):
        env = wrapper(BatchEnv(1, Game()))
        learner = learner_class(name)(env, small_run(name, epochs=2, **settings).settings)
        learner.learn()
        seen, info = env.reset(0)
        assert not learner.policy()(seen.repeat(20, 0), info["action_mask"].repeat(20, 0))[
            :, 0
        ].any()
        weights.append(learner.weights())
    torch.testing.assert_close(*weights, rtol=0, atol=0)


def test_best_constant_and_random_selection_play_a_continuous_power():
    scenario = Scenario(num_pairs=1, num_rbs=2, num_ivues=1)
    for name in ("best-constant", "random-selection"):
        discrete, continuous = (
            evaluate(ready_made(name, ENV_ID).load()(one), one, 20).metrics["score"]["mean"]
            for one in (scenario, scenario.replace(continuous_power=True))
        )
        assert continuous == pytest.approx(discrete, abs=0.02) and continuous > 0.3


def test_every_scenarios_trace_is_checked_on_resuming(tmp_path):
    def write(gap_m):
        lines = (f"{t},{i},{gap_m * i + 15 * t},0,90,15\n" for t in range(5) for i in range(30))
        (tmp_path / "cars.csv").write_text("time,id,x,y,angle,speed\n" + "".join(lines))

    write(5)
    scenarios = [Scenario(num_pairs=2), Scenario(num_pairs=2, trace=tmp_path / "cars.csv")]
    run = Run("ippo", scenarios, learner_class("ippo").settings_type(epochs=2, num_envs=1), 0)
    trained_on = train(run, tmp_path / "run").policy().trained_on
    write(6)
    assert StoredPolicy.read(tmp_path / "run").build().trained_on == trained_on
    with pytest.raises(ValueError, match="the content of its trace has changed"):
        train(run, tmp_path / "run", resume=True)
