"""The reference learners on small games with known answers, and in run folders."""

import csv
import json

import gymnasium
import numpy as np
import pytest
import torch
from games import Game
from helpers import SMALL_WORLDS
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import cv2x_env
from cv2x_agents.catalogue import USERS_LEARNERS, learner_class
from cv2x_agents.loading import load_policy
from cv2x_agents.reference import IPPO, MAPPO, QMIX, VDN, Network, PPOSettings
from cv2x_agents.reference.actions import sample
from cv2x_agents.reference.qmix import Mixer
from cv2x_agents.runs import Run, StoredPolicy, load_torch_policy, save_torch_policy, train
from cv2x_env import BatchEnv, evaluate
from cv2x_env.core import arrays
from cv2x_env.core.layout import ResourceLayout

NAMES = ["ippo", "mappo", "iql", "vdn", "qmix"]


def trained(name, rules, **settings):
    kind = learner_class(name)
    common = {"epochs": 60, "num_envs": 32, "hidden_units": 16, "learning_rate": 0.02}
    learner = kind(Game(rules=rules), kind.settings_type(**common | settings))
    learner.learn()
    return learner


def earned(learner):
    return evaluate(learner.policy(), learner.scenario, 100).metrics["round"]["mean"]


@pytest.mark.parametrize(("name", "answer"), [("qmix", 8), ("vdn", 7), ("iql", 7)])
@pytest.mark.integration
def test_only_qmix_can_represent_the_two_step_game(name, answer):
    uniform = {"initial_exploration": 1, "final_exploration": 1, "trace_decay": 0, "discount": 0.5}
    assert earned(trained(name, "two-step", minibatch_worlds=16, updates=4, **uniform)) == answer


@pytest.mark.parametrize("name", ["ippo", "mappo", "iql"])
@pytest.mark.integration
def test_only_a_gru_recalls_the_last_step(name):
    more = (
        {"minibatch_size": 160, "entropy_weight": 0.05}
        if "ppo" in name
        else {"updates": 3, "minibatch_worlds": 8}
    )
    scores = [
        earned(trained(name, "recall", epochs=45, discount=0, recurrent=gru, **more))
        for gru in (True, False)
    ]
    assert scores[0] > 1.7 and scores[1] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(("kind", "error"), [(IPPO, 0.25), (MAPPO, 0)])
@pytest.mark.integration
def test_only_mappos_critic_knows_what_the_other_agent_sees(kind, error):
    learner = trained(kind.name, "secret", epochs=30, discount=0, minibatch_size=160)
    rollout, _ = learner._collector.collect(10, lambda scores, _: scores.argmax(axis=1))
    features = learner.network(rollout.observations, rollout.masks, rollout.hidden[0]).features
    values = learner.values(features, rollout, torch.arange(64)).detach()
    assert (values[:-1] - rollout.rewards).square().mean() == pytest.approx(error, abs=0.03)


def test_lambda_returns_by_hand():
    rewards, values = torch.tensor([1.0, 2.0]), torch.tensor([9.0, 4.0, 8.0])
    for decay, expected in ((0, [3, 6]), (1, [4, 6]), (0.5, [3.5, 6])):
        learner = IPPO(Game(), PPOSettings(num_envs=1, discount=0.5, trace_decay=decay))
        assert learner.returns(rewards, values).tolist() == expected


def test_sampling_follows_the_softmax_and_the_mask():
    logits = np.tile(np.float32([-1e9, np.log(3), -1e9, 0, -1e9]), (20_000, 1))
    shares = np.bincount(sample(logits, np.random.default_rng(0)), minlength=5) / 20_000
    assert shares == pytest.approx([0, 0.75, 0, 0.25, 0], abs=0.01) and not shares[::2].any()


@given(st.integers(0, 1000))
def test_the_mixer_rises_with_every_agents_value(seed):
    torch.manual_seed(seed)
    values = torch.randn(5, 3, requires_grad=True)
    Mixer(3, 4, 8)(values, 30 * torch.randn(5, 4)).sum().backward()
    assert (values.grad >= 0).all()


@given(st.permutations(range(4)))
def test_the_per_resource_network_scores_every_resource_alike(order):
    torch.manual_seed(0)
    network = Network(15, 9, 8, True, ResourceLayout(4, 3, 3, 2))
    resources, own = torch.randn(2, 5, 4, 3), torch.randn(2, 5, 3)

    def scores(resources):
        seen = torch.cat([resources.flatten(2), own], dim=2)
        found = network(seen, torch.ones(2, 5, 9, dtype=bool), torch.zeros(5, 8)).scores
        return found[..., 0], found[..., 1:].unflatten(2, (4, 2))

    (wait, options), (same_wait, dealt) = scores(resources), scores(resources[:, :, order])
    torch.testing.assert_close((wait, options[:, :, order]), (same_wait, dealt))


def small(name, **settings):
    more = {"minibatch_size": 20} if "ppo" in name else {"updates": 2, "memory_rollouts": 3}
    common = {"num_envs": 2, "rollout_steps": 3, "hidden_units": 4}
    return learner_class(name).settings_type(**common | more | settings)


@pytest.mark.parametrize(
    ("name", "world", "lasting", "settings"),
    [
        ("ippo", "anonymous", "fresh", {"recurrent": True, "network": "per-resource"}),
        ("mappo", "CV2X-Crossroad-v0", "persistent", {}),
        ("iql", "CV2X-Sidelink-v0", "fresh", {"network": "per-resource"}),
        ("vdn", "CV2X-Manhattan-v1", "persistent", {"recurrent": True}),
        ("qmix", "own", "fresh", {}),
        ("matd3", "varied grid", "fresh", {}),
        ("mappo", "continuous", "fresh", {"network": "per-resource"}),
    ],
)
def test_resuming_ends_like_an_unbroken_run(tmp_path, name, world, lasting, settings):
    def interrupt(learner):
        if learner.epoch in (2, 9, 11):
            raise KeyboardInterrupt

    env = learner_class(name).default_env(SMALL_WORLDS[world].replace(world=lasting))
    run = Run(name, env, small(name, epochs=14, **settings), 1)
    whole = train(run, tmp_path / "whole")
    for resume in (False, True, True):
        with pytest.raises(KeyboardInterrupt):
            train(run, tmp_path / "broken", resume=resume, after_epoch=interrupt)
    train(run, tmp_path / "broken", resume=True)
    for file in ("weights.safetensors", "curve.csv"):
        assert (tmp_path / "broken" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()
    ours, stored = (
        evaluate(policy, env.scenario, 2)
        for policy in (whole.policy(), StoredPolicy.read(tmp_path / "whole").build())
    )
    np.testing.assert_equal(ours.per_episode, stored.per_episode)
    assert stored.marks == ("shortlist",)


@pytest.mark.parametrize("name", ["mappo", "qmix"])
def test_several_scenarios_share_one_network_and_resume_exactly(tmp_path, name):
    def interrupt(learner):
        if learner.epoch in (1, 8):
            raise KeyboardInterrupt

    kind, scenarios = learner_class(name), [cv2x_env.Scenario(num_pairs=n) for n in (2, 5, 3)]
    run = Run(name, list(map(kind.default_env, scenarios)), small(name, epochs=14), 1)
    whole = train(run, tmp_path / "whole")
    for resume in (False, True):
        with pytest.raises(KeyboardInterrupt):
            train(run, tmp_path / "broken", resume=resume, after_epoch=interrupt)
    train(run, tmp_path / "broken", resume=True)
    for file in ("weights.safetensors", "curve.csv"):
        assert (tmp_path / "broken" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()
    assert [env.simulator.clock for env in whole.training_envs()] == [3, 3, 0]
    assert StoredPolicy.read(tmp_path / "whole").build().trained_on.split("; ")[1] == "k5"

    learner, weights = kind(scenarios, small(name)), []
    for _ in scenarios:  # An epoch on any of them moves the one network.
        learner.learn(1)
        weights.append(learner.weights()["first.weight"])
    assert not torch.equal(*weights[:2]) and not torch.equal(*weights[1:])


def test_scenarios_that_one_network_cannot_serve_are_refused():
    with pytest.raises(
        ValueError, match="light and manhattan-4, which differ in their environment"
    ):
        IPPO(["light", "manhattan-4"])
    with pytest.raises(ValueError, match=r"their \(resources, options\): use the shortlist"):
        IPPO([BatchEnv(1, num_rbs=count) for count in (6, 7)])
    grids = [cv2x_env.Manhattan(), cv2x_env.Manhattan(power_levels_dbm=(5, 15, 23, -100))]
    with pytest.raises(ValueError, match="differ in their power_levels_dbm"):
        IPPO(grids)
    with pytest.raises(ValueError, match="epochs=1 it would not meet all its scenarios"):
        IPPO(["k5", "k10"], PPOSettings(epochs=1))
    with pytest.raises(ValueError, match="dqn trains on one scenario"):
        learner_class("dqn")(["k5", "k10"])


@pytest.mark.integration
def test_ippo_learns_a_users_environment_from_its_layout():
    scenario = SMALL_WORLDS["own"].replace(num_vehicles=3, arrival_probability=1, max_cycles=20)
    learner = IPPO(
        scenario,
        PPOSettings(
            epochs=40, discount=0.5, hidden_units=16, minibatch_size=200, learning_rate=0.01
        ),
    )
    learner.learn()
    # Three vehicles that pick among three channels at random get 4/9.
    assert evaluate(learner.policy(), scenario, 50).metrics["throughput"]["mean"] > 0.53


def test_a_budget_buys_whole_epochs():
    for task, steps in (("dense", 100_000), ("k5", 100_000), ("manhattan-4", 2999)):
        scenario, settings = cv2x_env.TASKS[task].scenario, PPOSettings(rollout_steps=30)
        lengths = np.diff([*range(0, scenario.max_cycles, 30), scenario.max_cycles])
        taken = 20 * np.resize(lengths, IPPO.epochs_for(steps, scenario, settings) + 1).cumsum()
        assert taken[-2] <= steps < taken[-1]


@pytest.mark.parametrize("tasks", [["k5", "light"], ["light", "k5"]])
def test_several_scenarios_share_the_budget_in_any_order(tasks):
    settings = IPPO.settings_for(tasks, num_envs=1000)
    # An epoch is 10 steps on k5, whose episodes are that short, and 25 on light.
    lengths = np.resize([{"k5": 10, "light": 25}[task] for task in tasks], settings.epochs + 1)
    assert lengths[:-1].sum() <= 100_000 / 1000 < lengths.sum()


def test_a_named_reward_is_the_one_trained_on_and_declared(tmp_path):
    (tmp_path / "named.toml").write_text('reward = "paper"')
    named = (cv2x_env.Scenario(reward="paper"), cv2x_env.Scenario.load(tmp_path / "named.toml"))
    for scenario in named:
        assert IPPO(scenario, small("ippo")).policy().reward == "paper"
    assert IPPO(cv2x_env.Scenario(), small("ippo")).policy().reward == "difference"


def test_training_drops_are_those_of_consecutive_seeds():
    learner = IPPO(BatchEnv(1, "manhattan-4"), small("ippo").replace(network="mlp"), seed=2)
    rollout, _ = learner._collector.collect(1, lambda scores, _: scores.argmax(axis=1))
    single = BatchEnv(1, "manhattan-4")
    expected = [single.reset(cv2x_env.training_seed(2) + copy)[0][0] for copy in range(2)]
    np.testing.assert_array_equal(rollout.observations[0], np.concatenate(expected))


@pytest.mark.parametrize(
    ("name", "task", "settings"),
    [
        ("federated-ppo", "sidelink-200", {"hidden_units": 4096}),
        ("matd3", "platoon", {"minibatch_worlds": 10**6}),
        ("iql", "light", {"memory_rollouts": 10**5, "epochs": 10**5}),
        ("ippo", "k5", {"minibatch_size": 10**8, "num_envs": 1000, "hidden_units": 4096}),
        ("dqn", "k5", {"hidden_units": 65_536, "deeper_units": (65_536,)}),
        ("federated-dqn", "k5", {"memory_size": 10**8}),
        ("double-dqn", "manhattan-4", {"batch_size": 4096, "hidden_units": 60_000}),
    ],
)
def test_what_cannot_fit_in_memory_is_refused_by_its_setting(monkeypatch, name, task, settings):
    monkeypatch.setattr(arrays, "memory_limit_bytes", lambda: 4 << 30)
    kind = learner_class(name)
    with pytest.raises(ValueError, match="lower {}={}".format(*next(iter(settings.items())))):
        kind(task, kind.settings_for(task, **settings))


def test_what_cannot_be_trained_is_refused():
    with pytest.raises(ValueError, match="needs an environment with a space_layout"):
        IPPO(BatchEnv(1, "CV2X-NRSidelink-v0"), PPOSettings(network="per-resource"))
    with pytest.raises(ValueError, match="history_steps is only for"):
        IPPO("light", PPOSettings(history_steps=3))
    policy = IPPO("light").policy()
    with pytest.raises(ValueError, match="num_power_levels was 4 and is 6"):
        evaluate(policy, "reuse", 1)
    with pytest.raises(ValueError, match="trained on 64 observed values and 19 actions"):
        policy(np.zeros((1, 1, 64), np.float32), np.ones((1, 1, 20)))


@pytest.mark.parametrize(
    ("options", "interface", "reward"),
    [("", "shortlist", "difference"), ("--interface raw --set reward=paper", "raw", "paper")],
)
@pytest.mark.integration
def test_the_commands_defaults_give_way_to_the_users(cv2x, tmp_path, options, interface, reward):
    assert cv2x(*f"train iql --task k5 --epochs 1 --out run {options}".split())[0] == 0
    few = "--tasks k5 --epochs 1 --seeds 1 --jobs 1 --out out"
    assert cv2x(*f"benchmark iql {few} {options}".split())[0] == 0
    assert cv2x(*["train", "iql", "--out", "run", "--resume"])[0] == 0
    for path in (tmp_path / "run/run.json", *tmp_path.glob("out/policies/*/run.json")):
        stored = json.loads(path.read_text())
        assert (stored["interface"], stored["scenario"]["reward"]) == (interface, reward)


MINE = """
from cv2x_agents.reference import IQL
open("imported", "w").close()
class Cautious(IQL):
    def loss(self, values, next_values, batch):
        return super().loss(values, next_values, batch) + 0.01 * values.mean()
"""


def test_a_users_learner_gets_a_run_folder_that_imports_nothing(cv2x, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    command = ("train", "mine:Cautious", "--task", "k5", "--set", "updates=1", "--epochs")
    assert cv2x(*command, 2)[0] == cv2x(*command, 2, "--resume")[0] == 0
    assert len((tmp_path / "runs/Cautious-0/curve.csv").read_text().split()) == 3
    assert cv2x("evaluate", "runs/Cautious-0", "--episodes", 2, "--import", "mine")[0] == 0
    del USERS_LEARNERS["Cautious"]
    (tmp_path / "imported").unlink()
    assert "pass --import mine" in cv2x("evaluate", "runs/Cautious-0")[2]
    assert not (tmp_path / "imported").exists()


@pytest.mark.integration
def test_a_users_learner_enters_a_sweep(cv2x, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    options = "--task k5 --over discount=0,0.9 --epochs 3 --seeds 1 --episodes 9 --jobs 1"
    assert cv2x("sweep", "mine:Cautious", *options.split())[0] == 0
    rows = list(csv.DictReader((tmp_path / "runs/sweep/sweep.csv").read_text().splitlines()))
    assert {(r["value"], r["marks"]) for r in rows} == {("0", "shortlist"), ("0.9", "shortlist")}
    kept = [json.loads(p.read_text()) for p in tmp_path.glob("runs/sweep/policies/*/run.json")]
    assert sorted(run["settings"]["discount"] for run in kept) == [0, 0.9]


@pytest.mark.parametrize("is_plain", [True, False])
def test_a_torch_network_is_saved_as_a_run_folder(tmp_path, is_plain):
    def network():
        middle = nn.Tanh() if is_plain else nn.ELU(alpha=2)
        return nn.Sequential(nn.Linear(64, 8), nn.LayerNorm(8), middle, nn.Linear(8, 19))

    env, ours, folder = BatchEnv(3, "light", interface="shortlist"), network(), str(tmp_path)
    save_torch_policy(ours, env, folder, samples=False, training_steps=7)
    with pytest.raises(FileExistsError):
        save_torch_policy(ours, env, folder)
    if is_plain:
        policy = load_policy(folder, env.scenario)
    else:
        with pytest.raises(ValueError, match=r"load_torch_policy\(folder, network\)"):
            load_policy(folder, env.scenario)
        policy = load_torch_policy(folder, network())
    observations, info = env.reset(0)
    scores = ours(torch.from_numpy(observations)).detach().numpy() - 1e9 * (1 - info["action_mask"])
    np.testing.assert_array_equal(policy(observations, info["action_mask"]), scores.argmax(axis=2))
    assert (policy.interface, policy.training_steps) == ("shortlist", 7)


def test_the_papers_learners_keep_their_released_budget_in_every_environment():
    for task, epochs in (("dense", 200), ("manhattan-4", 1000), ("sidelink-100", 1250)):
        assert learner_class("dqn").settings_for(task, True).epochs == epochs
    assert learner_class("double-dqn").settings_for("manhattan-4", True).epochs == 3000


@pytest.mark.parametrize("kind", [VDN, QMIX])
def test_a_mixer_trains_on_rewards_that_add_up_to_the_teams(kind):
    tasks = ("relay", "manhattan-4", "sidelink-100", "nr-uneven", "platoon")
    rewards = [kind.default_env(task).scenario.reward for task in tasks]
    assert rewards == ["fair-local", "team", "team", "team", "local"]
    env = BatchEnv(4, kind.default_env("relay"), autoreset=False, max_cycles=100)
    for action in (1, 13):  # One action uses an unused RB, and the other jams an I-VUE's.
        _, info = env.reset(5)
        total = 0.0
        for _ in range(100):
            _, rewards, _, _, info = env.step(action * info["action_mask"][..., action])
            total += rewards.sum(axis=1)
        np.testing.assert_allclose(total, env.metrics()["fair_score"], atol=1e-4)


def test_summing_difference_rewards_is_refused():
    with pytest.raises(ValueError, match="pays for jamming"):
        VDN(BatchEnv(1, "k5", reward="difference"))
    with pytest.raises(ValueError, match="pays for jamming"):
        gymnasium.make("CV2X-Crossroad-v0", reward="difference")
