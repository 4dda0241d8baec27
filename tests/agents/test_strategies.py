"""Federated strategies, on models of two numbers and in both federated learners."""

import csv
import json

import numpy as np
import pytest
import torch
from helpers import EXAMPLES, SMALL_WORLDS, example
from torch import nn

from cv2x_agents.catalogue import learner_class
from cv2x_agents.paper.clustering import Clusters
from cv2x_agents.paper.fedavg import FedAvg, Strategy
from cv2x_agents.paper.federated import FederatedDQN, FederatedSettings
from cv2x_agents.paper.federated_ppo import FederatedPPO, FederatedPPOSettings
from cv2x_agents.paper.server import Server, link_gains
from cv2x_agents.runs import Run, StoredPolicy, train
from cv2x_env import WORLDS, BatchEnv, Manhattan, Platoons, Scenario, ScenarioWarning, evaluate
from cv2x_env.benchmark.leaderboard import Leaderboard
from cv2x_env.benchmark.plots import against_bytes
from cv2x_env.benchmark.results import load_results

DQN = FederatedSettings(hidden_units=4, warmup_steps=4, averaging_period=10, num_clusters=2)
PPO = FederatedPPOSettings(hidden_units=4, num_envs=2, rollout_steps=3, averaging_period=2)
GRID = Manhattan(deadline_ms=10, max_cycles=10)
EXAMPLE = example("strategies")


def strategy(**methods):
    return type("Mine", (Strategy,), methods)()


def lines(*values):
    """Models whose weight and bias are both that value."""
    members = [nn.Linear(1, 1) for _ in values]
    for member, value in zip(members, values, strict=True):
        nn.init.constant_(member.weight, value), nn.init.constant_(member.bias, value)
    return members


def weights_of(members):
    return [member.weight.item() for member in members]


def test_a_round_by_hand():
    def upload(self, client, weights):
        return (None if client.index == 1 else {k: x.round() for k, x in weights.items()}), 3

    members = lines(1.2, 50, 3.9, 7, 9)
    mine = strategy(select=lambda self, clients, round: [0, 1, clients[2]], upload=upload)
    fedavg = FedAvg(members, [1, 1, 2, 1, 1], strategy=mine)
    served = fedavg.average([0, 0, 0, 0, 1])
    # The lost upload costs its bytes. The one who sat out gets (1 + 2 x 4) / 3 too.
    assert weights_of(members) == [3, 3, 3, 3, 9] and fedavg.bytes_uploaded == 9
    assert served.tolist() == [True] * 4 + [False]


def test_previous_is_the_last_global_model_and_after_regrouping_their_mean():
    seen = []

    def aggregate(self, uploads, previous):
        seen.append(previous["bias"].item())
        previous["bias"].add_(100)  # The strategy must have its own copy.
        return uploads[0].weights

    members = lines(1, 2, 3, 4)
    fedavg = FedAvg(members, strategy=strategy(aggregate=aggregate))
    fedavg.share_start()
    nn.init.constant_(members[2].bias, 5)
    fedavg.average([0, 0, 1, 1])
    fedavg.average([0, 1, 1, 1])
    assert seen == pytest.approx([1, 1, 1, (1 + 5 + 5) / 3]) and fedavg.bytes_uploaded == 64


@pytest.mark.parametrize(
    ("method", "body", "problem"),
    [
        ("select", lambda *_: 1 / 0, "raised ZeroDivisionError"),
        ("select", lambda *_: [2], "returned 2, which is none of its clients"),
        ("select", lambda *_: [True, False], "returned True"),
        ("select", lambda *_: None, "raised TypeError"),
        ("upload", lambda *_: 1 / 0, "raised ZeroDivisionError"),
        ("upload", lambda _, client, x: x, "must return the weights or None, and the bytes"),
        ("upload", lambda _, client, x: (x, -1), "for the bytes, returned -1"),
        ("upload", lambda _, client, x: (x | {"bias": [1, 2]}, 1), "for bias, returned shape"),
        ("aggregate", lambda *_: 1 / 0, "raised ZeroDivisionError"),
        ("aggregate", lambda *_: {}, "must return a dict"),
        ("aggregate", lambda _, ups, x: x | {"bias": [np.nan]}, "for bias, returned NaN"),
    ],
)
def test_a_faulty_method_is_named_and_changes_nothing(method, body, problem):
    members = lines(1, 2, 3)
    with pytest.raises(ValueError, match=f"strategy Mine.{method},? {problem}"):
        FedAvg(members, strategy=strategy(**{method: body})).average([0, 0, -1])
    assert weights_of(members) == [1, 2, 3]


@pytest.mark.parametrize(("kind", "settings"), [(FederatedDQN, DQN), (FederatedPPO, PPO)])
def test_a_round_in_which_nothing_arrives_changes_nothing(kind, settings):
    settings = settings.replace(epochs=6, proximal_weight=0.1)
    lost = kind(GRID, settings, strategy=strategy(upload=lambda *_: (None, 7)))
    never = kind(GRID, settings.replace(averaging_period=10**6))
    lost.learn(), never.learn()
    torch.testing.assert_close(lost.weights(), never.weights(), rtol=0, atol=0)
    assert lost.policy().bytes_uploaded == 7 * 4 * lost.fedavg.round > 0
    assert never.policy().bytes_uploaded == 0


def test_bytes_by_hand():
    """A network has (33 - 2 + 1) x 4 + (4 + 1) x 16 = 208 weights, in 4 layers. Three rounds."""
    for its, sent in ((None, 4 * 832), (EXAMPLE.RandomShare(), 2 * 832), (EXAMPLE.EightBit(), 896)):
        learner = FederatedDQN(GRID, DQN.replace(epochs=3), strategy=its)
        learner.learn()
        assert [row["bytes_uploaded"] for row in learner.curve] == [sent, 2 * sent, 3 * sent]


def test_a_clients_figures_are_of_the_time_since_the_last_round(monkeypatch):
    seen, rewards, losses = [], [], []
    mine = strategy(select=lambda self, clients, round: seen.append((round, clients)) or clients)
    learner = FederatedDQN(GRID.replace(reward="difference"), DQN.replace(epochs=2), strategy=mine)
    step, update = learner.training_env.step, learner.networks.update

    def noted_update(batch, ready):
        networks, records = learner.networks, batch.view(np.recarray)

        def values(rows, inputs):
            first, first_bias, last, last_bias = (x.numpy() for x in networks.split(rows).values())
            return (inputs @ first + first_bias).clip(0) @ last + last_bias

        later = values(networks.target, records.next_observation).max(axis=2)
        now = values(networks.online, records.observation)
        taken = np.take_along_axis(now, records.action[..., None], 2)[..., 0]
        losses.append(((taken - records.reward - records.discount * later) ** 2).mean(axis=1))
        return update(batch, ready)

    monkeypatch.setattr(
        learner.training_env, "step", lambda x: rewards.append(step(x)) or rewards[-1]
    )
    monkeypatch.setattr(learner.networks, "update", noted_update)
    learner.learn()
    assert [round for round, _ in seen] == [1, 2]
    found = np.array(
        [(x.samples, x.mean_reward, x.loss, x.base_station_gain_db) for x in seen[1][1]]
    )
    mean_reward = np.mean([one[1][0] for one in rewards[10:]], axis=0)
    gain_db = 6 - learner.env.snapshot().loss_db[0, 4]
    expected = [[5 * 8] * 4, mean_reward, np.mean(losses[-5:], axis=0), gain_db]
    np.testing.assert_allclose(found.T, expected, rtol=1e-3, atol=1e-7)


class Momentum(EXAMPLE.RandomShare):
    """Its tensors do not exist until its first round."""

    def __init__(self):
        super().__init__()
        self.velocity = {}

    def aggregate(self, uploads, previous):
        shift = sum(x.client.mean_reward + x.client.samples / 1e3 for x in uploads) / 100
        for name, mean in super().aggregate(uploads, previous).items():
            self.velocity[name] = 0.5 * self.velocity.get(name, 0) + mean - previous[name] + shift
        return {name: previous[name] + self.velocity[name] for name in previous}


@pytest.mark.parametrize(
    ("name", "scenario", "settings"),
    [
        ("federated-dqn", "k5", DQN.replace(averaging_period=7)),
        ("federated-dqn", GRID, DQN.replace(averaging_period=7, clustering_period=4)),
        ("federated-dqn", SMALL_WORLDS["discrete platoons"], DQN),
        ("federated-ppo", SMALL_WORLDS["CV2X-Platoon-v1"], PPO.replace(recurrent=True)),
    ],
)
def test_a_strategy_with_state_resumes_exactly(tmp_path, name, scenario, settings):
    def run():
        own = settings.replace(epochs=8, strategy=Momentum(), proximal_weight=0.1)
        return Run(name, learner_class(name).default_env(scenario), own, 1)

    def interrupt(learner):
        if learner.epoch == 3:
            raise KeyboardInterrupt

    whole = train(run(), tmp_path / "whole")
    with pytest.raises(KeyboardInterrupt):
        train(run(), tmp_path / "broken", after_epoch=interrupt)
    train(run(), tmp_path / "broken", resume=True)
    for file in ("weights.safetensors", "curve.csv"):
        assert (tmp_path / "broken" / file).read_bytes() == (tmp_path / "whole" / file).read_bytes()
    stored = evaluate(StoredPolicy.read(tmp_path / "whole").build(), whole.scenario, 2)
    assert stored.bytes_uploaded == whole.fedavg.bytes_uploaded > 0
    assert stored.centralized == (scenario == "k5")


def test_other_environments_cluster_by_their_own_gains():
    grid, platoons = BatchEnv(1, Manhattan(num_neighbours=2)), BatchEnv(1, Platoons())
    grid.reset(0), platoons.reset(0)
    view = grid.snapshot().world(0)
    assert link_gains(grid)[5, [2, 8]].tolist() == view.gain[[view.receiver[2], 4], 2].tolist()
    gain = platoons.snapshot().world(0).gain
    assert link_gains(platoons)[3, [1, 5]].tolist() == [gain[8:11, 3].max(), gain[20, 3]]

    learner = FederatedDQN("manhattan-4")
    learner.learn(3)  # Its last subframe ends in a round.
    assert len(learner.networks.online.unique(dim=0)) == 2
    with pytest.warns(ScenarioWarning, match="each agent is alone"):
        FederatedDQN(GRID, DQN.replace(num_clusters=4))
    with pytest.raises(ValueError, match="cannot learn in CV2X-Sidelink-v0; federated-ppo can"):
        FederatedDQN(SMALL_WORLDS["CV2X-Sidelink-v0"])


def test_each_agent_of_federated_ppo_learns_from_its_own_rows_alone():
    one, twin = (FederatedPPO(GRID, PPO.replace(averaging_period=9)) for _ in range(2))
    one.learn(1)
    update = twin.update

    def with_other_rewards(rollout, *rest):
        rollout.rewards[0, 2::4] += 5
        update(rollout, *rest)

    twin.update = with_other_rewards
    twin.learn(1)
    ours, theirs = (x.weights() for x in (one, twin))
    same = [torch.equal(ours[f"{k}.head.bias"], theirs[f"{k}.head.bias"]) for k in range(4)]
    assert same == [True, True, False, True]


def test_fedprox_adds_half_mu_times_the_squared_distance():
    learner = FederatedPPO(GRID, PPO.replace(proximal_weight=0.3, max_gradient_norm=1e9))
    bias = learner.modules["critics"][0].bias
    bias.data += 2
    learner.descend(5 * bias.sum() + learner._proximal_term(0))
    assert bias.grad.item() == pytest.approx(5 + 0.3 * 2)


def test_federated_ppo_learns():
    settings = FederatedPPOSettings(epochs=15, hidden_units=16, learning_rate=0.02)
    original = WORLDS["CV2X-Manhattan-v0"].settings()
    learner = FederatedPPO(original, settings)
    learner.learn()
    assert evaluate(learner.policy(), original, 100).metrics["score"]["mean"] > 0.75


@pytest.mark.integration
def test_commands_take_a_strategy_and_draw_the_score_against_bytes(cv2x, tmp_path):
    small = ("--seeds", 1, "--episodes", 4, "--jobs", 1, "--epochs", 5, "--set", "hidden_units=4")
    part = ("--part", f"few.strategy={EXAMPLES}/strategies.py:RandomShare")
    both = ("all=federated-dqn", "few=federated-dqn", *part, *small)
    assert cv2x("benchmark", *both, "--tasks", "manhattan-4", "--alone")[0] == 0
    stored = {
        run["policy"]: [point["metrics"]["bytes_uploaded"] for point in run["curve"]]
        for run in json.loads((tmp_path / "runs/benchmark/results.json").read_text())["results"]
    }
    assert stored["all"] == [2 * x for x in stored["few"]] == [3328 * n for n in range(1, 6)]
    (section,) = Leaderboard(load_results([tmp_path / "runs/benchmark"])).sections
    (axes,) = against_bytes(section, section.tasks).axes
    drawn = sorted(bars[0].get_xdata().tolist() for bars in axes.containers)
    assert drawn == [[x / 1e6 for x in stored[name]] for name in ("few", "all")]
    assert (
        cv2x("sweep", *both, "--task", "manhattan-4", "--over", "averaging_period=100,250")[0] == 0
    )
    table = csv.DictReader((tmp_path / "runs/sweep/sweep.csv").read_text().splitlines())
    assert {int(row["bytes_uploaded"]) for row in table} == {16_640, 8320, 6656, 3328}
    assert len(list(tmp_path.glob("runs/*/against_bytes.png"))) == 2


@pytest.mark.parametrize(("kind", "settings"), [(FederatedDQN, DQN), (FederatedPPO, PPO)])
def test_two_runs_of_one_strategy_object_share_nothing(kind, settings):
    settings = settings.replace(epochs=4, strategy=Momentum())
    first, second = kind(GRID, settings), kind(GRID, settings)
    first.learn(), second.learn()
    torch.testing.assert_close(first.weights(), second.weights(), rtol=0, atol=0)


class Adam(Strategy):
    def __init__(self, rate=0.1):
        self.rate, self.shift = rate, nn.Parameter(torch.zeros(()))
        self.optimizer = torch.optim.Adam([self.shift], 0.1)

    def aggregate(self, uploads, previous):
        self.shift.grad = torch.tensor(self.rng.normal(), dtype=torch.float32)
        self.optimizer.step()
        return {name: x + self.rate * self.shift.detach() for name, x in previous.items()}


def test_an_optimiser_resumes_and_a_changed_argument_is_refused(tmp_path):
    def run(epochs, rate=0.1):
        return Run("federated-dqn", GRID, DQN.replace(epochs=epochs, strategy=Adam(rate)), 0)

    whole = train(run(4), tmp_path / "whole")
    train(run(2), tmp_path / "broken")
    with pytest.raises(ValueError, match=r"another Adam\.rate: the run began with 0\.1, not 5"):
        train(run(4, rate=5), tmp_path / "broken", resume=True)
    resumed = train(run(4), tmp_path / "broken", resume=True)
    torch.testing.assert_close(resumed.weights(), whole.weights(), rtol=0, atol=0)
    assert whole.fork(strategy=Adam(5)).fedavg.strategy.rate == 5
    assert whole.fork().fedavg.strategy.shift == whole.fedavg.strategy.shift != 0


def test_a_regrouped_cluster_keeps_its_label():
    server = Server(lines(1, 2, 3, 4, 5), strategy=None, seed=0)
    server.hold_round([0, 0, 1, 1, 1], BatchEnv(1, SMALL_WORLDS["CV2X-Sidelink-v0"]))
    assert server.labelled([1, 1, 0, 0, -1]).tolist() == [0, 0, 1, 1, -1]
    assert server.labelled([2, 2, 0, 1, 1]).tolist() == [0, 0, 2, 1, 1]


def test_bfloat16_models_and_uploads():
    members = [one.bfloat16() for one in lines(1, 2)]
    FedAvg(members, strategy=strategy(upload=lambda _, client, x: (x, 4))).average([0, 0])
    assert weights_of(members) == [1.5, 1.5] and members[0].weight.dtype == torch.bfloat16


def test_a_method_that_is_set_on_the_object_is_checked_too():
    mine = Strategy()
    mine.aggregate = lambda uploads, previous: {name: x * np.nan for name, x in previous.items()}
    with pytest.raises(ValueError, match="aggregate, for weight, returned NaN"):
        FedAvg(lines(1, 2), strategy=mine).average([0, 0])
    with pytest.raises(ValueError, match=r"would replace strategy Strategy\.aggregate"):
        FedAvg(lines(1, 2), aggregate=lambda models, _: models[0], strategy=mine)


def test_a_newcomer_is_handed_the_strategys_merge_and_leaves_its_state_alone():
    class Counting(Strategy):
        calls = 0

        def select(self, clients, round):
            self.calls += 1
            return clients

        def aggregate(self, uploads, previous):
            self.calls += 1
            return uploads[-1].weights

    members = lines(1, 2, 3)
    fedavg = FedAvg(members, strategy=Counting())
    assert fedavg.hand_over(2, [0, 0, 0]) and weights_of(members) == [1, 2, 2]
    assert (fedavg.strategy.calls, fedavg.round, fedavg.bytes_uploaded) == (0, 0, 16)


class TakesTurns:
    """An `aggregate` or a `cluster` function that counts its calls."""

    calls = 0

    def __call__(self, *given):
        self.calls += 1
        if len(given) == 2:
            return given[0][self.calls % len(given[0])]
        return Clusters(np.arange(4) // (1 + self.calls % 4), np.zeros(0, int))


@pytest.mark.parametrize("part", ["aggregate", "cluster"])
def test_a_function_object_with_state_resumes_exactly(tmp_path, part):
    def run(epochs):
        own = {part: TakesTurns(), "num_clusters": 1, "clustering_period": 1000}
        return Run("federated-dqn", GRID, DQN.replace(epochs=epochs, **own), 0)

    whole = train(run(4), tmp_path / "whole")
    train(run(1), tmp_path / "broken")
    resumed = train(run(4), tmp_path / "broken", resume=True)
    torch.testing.assert_close(resumed.weights(), whole.weights(), rtol=0, atol=0)


def test_few_agents_share_their_models_unless_the_clusters_are_named():
    assert FederatedDQN(GRID, FederatedSettings(hidden_units=4)).settings.num_clusters == 2


def test_only_those_selected_upload_for_a_newcomer():
    members = lines(1, 2, 3)
    fedavg = FedAvg(members, strategy=EXAMPLE.NoAveraging())
    assert not fedavg.hand_over(2, [0, 0, 0])
    assert weights_of(members) == [1, 2, 3] and fedavg.bytes_uploaded == 0


def test_federated_ppo_leaves_absent_pairs_out_and_refuses_an_idle_fedprox():
    sent = strategy(upload=lambda _, client, x: (x, 10**client.index))
    learner = FederatedPPO(Scenario(num_pairs=3, inactive_pairs=[1]), PPO, strategy=sent)
    learner.learn(2)
    assert learner.fedavg.bytes_uploaded == 101
    with pytest.raises(ValueError, match="proximal_weight can have no effect"):
        FederatedPPO(GRID, PPO.replace(proximal_weight=1, averaging_period=1, passes=1))


def test_the_examples_by_hand():
    members = lines(0, 1)
    FedAvg(members, strategy=EXAMPLE.ByReward()).average([0, 0], mean_reward=[3, 5])
    assert weights_of(members) == pytest.approx([1 / (1 + np.exp(-2))] * 2)

    members = [nn.Linear(2, 1, bias=False) for _ in range(2)]
    fedavg = FedAvg(members, strategy=EXAMPLE.EightBit())
    fedavg.share_start()
    start = members[0].weight.detach().clone()
    members[0].weight.data += torch.tensor([1.27, 0.504])
    members[1].weight.data += 9
    fedavg.average([0, 0], base_station_gain_db=[-50, -200])
    torch.testing.assert_close(members[1].weight - start, torch.tensor([[1.27, 0.5]]))
    assert fedavg.bytes_uploaded == 2 * (2 + 4)
