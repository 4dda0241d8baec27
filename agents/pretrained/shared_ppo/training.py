"""Imitate `turns` briefly, then run PPO on difference rewards.

A pair earns 1 for satisfying its message. It pays for the fall in other pairs' chance of success
and in the I-VUEs' capacity that its transmission causes, found by playing the same subframe on
the same fading without it. The unit is one satisfied message.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from cv2x_env import BatchEnv, Policy, Scenario, WorldSettings
from cv2x_env.core.seeds import consecutive
from cv2x_env.core.settings import Settings, setting
from cv2x_env.envs.mixed import refuse_snapshot

from ...baselines.arrays import Array
from ...baselines.crossroad.turns import turns
from ...runs.learner import CurveRow, Learner, mean_metrics
from ...runs.tensors import Tensors, adam_state, restore_adam
from ..acting import draw, fitting_weights
from .history import RB_FEATURES, SENT_FEATURE, History, choice_actions
from .policy import BARRED_LOGIT, TABLE_GAIN, SharedPolicy, layer, logits_and_values, weight_shapes

# An epoch keeps each decision's features twice. A minibatch's layers take about six times as much.
_BYTES_PER_RB = 2 * 4 * RB_FEATURES


@dataclass(frozen=True, kw_only=True)
class SharedPPOSettings(Settings):
    """The settings of `shared-ppo`.

    An epoch is one message period in each of `num_envs` new drops.
    """

    epochs: int = setting(1000, 1, 10**7)
    """The number of epochs to train for, including those of imitation."""
    imitation_epochs: int = setting(30, 0, 10**7)
    """The number of epochs at the start in which it imitates the rule `turns`."""
    imitation_noise: float = setting(0.1, 0, 1)
    """The weight that imitation gives to all legal choices, so that PPO still tries them later."""
    num_envs: int = setting(256, 1, 65_536)
    """The number of copies of the scenario that an epoch plays."""
    minibatch_size: int = setting(2048, 1, 10**7)
    """The number of decisions in one minibatch."""
    learning_rate: float = setting(0.003, 0, 1)
    """Adam's learning rate at the start. It falls to 0 by the last epoch."""
    entropy_bonus: float = setting(0.025, 0, 10)
    """The weight of the entropy bonus at the start. It falls to 0 by the last epoch."""
    gae_lambda: float = setting(0.4, 0, 1)
    """The lambda of generalised advantage estimation (GAE)."""
    clip: float = setting(0.2, 0, 10)
    """PPO's epsilon. The ratio of new to old probabilities is clipped to 1 plus or minus this."""
    harm_charge: float = setting(1.0, 0, 100)
    """A pair pays this share of what its transmission costs the other pairs."""
    capacity_charge: float = setting(1.0, 0, 100)
    """The factor by which the price of the I-VUEs' capacity is multiplied."""


class _Samples(NamedTuple):
    """One entry, on the first axis, for each pair that had a live message in a subframe."""

    own: Tensor
    spectrum: Tensor  # This alone has its entries on the last axis.
    turn: Tensor
    choice: Tensor
    log_probability: Tensor
    advantage: Tensor
    value_target: Tensor
    succeeded: Tensor


class SharedPPO(Learner[SharedPPOSettings]):
    """Parameter-shared PPO with difference rewards; each pair acts on its own observations."""

    name = "shared-ppo"
    settings_type = SharedPPOSettings
    default_world = "fresh"
    shape_fields = ("deadline_ms",)
    takes_interfaces = takes_continuous = False

    scenario: Scenario

    def __init__(
        self, scenario: Scenario, settings: SharedPPOSettings | None = None, seed: int = 0
    ) -> None:
        super().__init__(scenario, settings, seed)
        refuse_snapshot(self.scenario, f"{self.name} learns from the snapshot")
        if self.scenario.arrivals != "together":
            raise ValueError('shared-ppo learns a timetable, so it needs arrivals="together"')
        decisions = self.settings.num_envs * self.scenario.num_pairs * self.scenario.deadline_ms
        per_rb_bytes = self.scenario.num_rbs * _BYTES_PER_RB
        minibatch = min(self.settings.minibatch_size, decisions)
        self.check_memory(
            {"num_envs": decisions * per_rb_bytes, "minibatch_size": minibatch * 6 * per_rb_bytes}
        )
        self.env = BatchEnv(
            self.settings.num_envs,
            scenario,
            max_cycles=self.scenario.deadline_ms,
            autoreset=False,
            num_threads=1,
        )
        self.count_actions(self.env)
        self.refuse_wrappers()
        self._weights = _first_weights(self.scenario, seed)
        self._optimizer = torch.optim.Adam(self._weights.values(), fused=True)
        self._actions = choice_actions(self.scenario)

    def timed_by_epochs(self) -> str:
        return "the fall of its learning rate and entropy bonus"

    def _train_epoch(self, rng: np.random.Generator) -> CurveRow:
        settings = self.settings
        imitating = self.epoch < settings.imitation_epochs
        samples = self._play(rng, turns(self.scenario) if imitating else None)
        remaining = max(1 - self.epoch / settings.epochs, 0)
        self._optimizer.param_groups[0]["lr"] = settings.learning_rate * min(1, 1.5 * remaining)
        order = torch.from_numpy(rng.permutation(len(samples.turn)))
        for rows in order.split(settings.minibatch_size) if len(order) else ():
            minibatch = _Samples(*(x.index_select(2 if x.ndim == 3 else 0, rows) for x in samples))
            self._optimizer.zero_grad()
            self._loss(minibatch, imitating, settings.entropy_bonus * remaining).backward()
            self._optimizer.step()
        steps = (self.epoch + 1) * settings.num_envs * self.scenario.deadline_ms
        return {"steps": steps, **mean_metrics(self.env)}

    def _forward(self, own: Tensor, spectrum: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log-probabilities (choices, rows) and the values (rows,)."""
        ivues = self.scenario.num_ivues
        logits, values = logits_and_values(torch, self._weights, ivues, own, spectrum, turn)
        return logits.log_softmax(dim=0), values

    def _success_logit(self, own: Tensor, turn: Tensor) -> Tensor:
        """Return the log-odds that a pair which has just sent goes on to satisfy its message."""
        inputs = torch.hstack([own, TABLE_GAIN * self._weights["success_turn"][turn]]).T
        return layer(self._weights, "success.2", layer(self._weights, "success.0", inputs).relu())[
            0
        ]

    @torch.no_grad()
    def _play(self, rng: np.random.Generator, teacher: Policy | None) -> _Samples:
        """Play one message period in new drops, and work out each choice's advantage."""
        batch, history = self.env, History(self.scenario)
        shape = (batch.num_envs, batch.num_agents)
        per_step = np.zeros((5, self.scenario.deadline_ms + 1, shape[0] * shape[1]), np.float32)
        live, value, success, harm, capacity_taken = per_step
        recorded = []
        seed = self.drop_seed + self.epoch * batch.num_envs
        observations, info = batch.reset(seed, consecutive())
        history.observe(observations)
        for step in range(self.scenario.deadline_ms):
            rows = np.flatnonzero(history.live)
            inputs = list(map(torch.from_numpy, history.inputs(rows)))
            log_probability, values = self._forward(*inputs)
            live[step, rows], value[step, rows] = 1, values.numpy()
            choices = np.zeros(len(history.live), int)
            if teacher is None:
                choices[rows] = draw(
                    log_probability.exp().numpy().T, rng.random(len(rows), np.float32)
                )
            else:
                taught = np.asarray(teacher(observations, info["action_mask"])).reshape(-1, 1)
                choices[rows] = (taught[rows] == self._actions).argmax(axis=1)
            chosen = torch.from_numpy(choices[rows])
            recorded.append((*inputs, chosen, log_probability.gather(0, chosen[None])[0]))

            actions = self._actions[choices].reshape(shape)
            load = history.load_bits
            sinr, rate = batch.leave_one_out(actions)
            observations, _, _, _, info = batch.step(actions)
            history.remember(choices)
            # The last step's observation shows the next message, so it cannot tell success.
            finished = info["rate"].reshape(-1) * self.scenario.bits_per_unit_rate >= load
            outage = info["sinr"].reshape(-1) <= self.scenario.outage_threshold
            success[step] = (choices > 0) & ~outage & finished
            history.observe(observations)
            harm[step], capacity_taken[step] = self._charges(
                history, step, choices, load, sinr, rate
            )

        joined = [torch.cat(x, dim=2 if x[0].ndim == 3 else 0) for x in zip(*recorded, strict=True)]
        return _Samples(*joined, *(torch.from_numpy(x[live > 0]) for x in self._targets(*per_step)))

    def _targets(
        self, live: Array, value: Array, success: Array, harm: Array, capacity_taken: Array
    ) -> tuple[Array, Array, Array]:
        """Return the advantages, the value targets and the final success.

        All arrays are (steps + 1, all pairs).
        """
        settings, metrics, pairs = self.settings, self.env.metrics(), self.scenario.num_pairs
        # The score is satisfied messages x capacity, so capacity costs their ratio in messages.
        satisfied = success.sum(axis=0).reshape(-1, pairs).sum(axis=1)
        total_capacity = np.maximum(metrics["sum_capacity"], 1e-9) * self.scenario.deadline_ms
        price = (satisfied / total_capacity).repeat(pairs)
        reward = success - settings.harm_charge * harm
        reward -= settings.capacity_charge * price * capacity_taken
        advantage = np.zeros_like(value)
        for step in reversed(range(self.scenario.deadline_ms)):
            future = value[step + 1] + settings.gae_lambda * advantage[step + 1]
            advantage[step] = live[step] * (reward[step] + future - value[step])
        # Each episode counts once in the score, however many messages it has.
        messages = np.maximum(metrics["messages"], 1)
        weight = (messages.mean() / messages).repeat(pairs).astype(np.float32)
        return advantage * weight, advantage + value, np.broadcast_to(success.sum(0), live.shape)

    def _charges(
        self,
        history: History,
        step: int,
        choices: Array,
        load_bits: Array,
        sinr: Array,
        rate: Array,
    ) -> tuple[Array, Array]:
        """Return what each transmission cost the other pairs, and the I-VUEs in bit/s/Hz."""
        scenario, pairs = self.scenario, self.scenario.num_pairs
        relief = rate[:, :-1] - rate[:, -1:]  # (copies, absent pair, sender)
        env_index, culprit, victim = np.nonzero(relief[..., :pairs] > 0)
        rows = env_index * pairs + victim
        chances = []
        for absent in (culprit, pairs):
            its_rate = rate[env_index, absent, victim]
            own = history.own(rows, its_rate - rate[env_index, pairs, victim])
            logit = self._success_logit(*map(torch.from_numpy, (own, history.turn[rows])))
            chance = logit.sigmoid().numpy() * (step + 1 < scenario.deadline_ms)
            chance[its_rate * scenario.bits_per_unit_rate >= load_bits[rows]] = 1
            chances.append(chance * (sinr[env_index, absent, victim] > scenario.outage_threshold))
        harm = np.bincount(env_index * pairs + culprit, chances[0] - chances[1], len(choices))
        return harm, relief[..., pairs:].sum(axis=2).reshape(-1)

    def _loss(self, samples: _Samples, imitating: bool, entropy_bonus: float) -> Tensor:
        settings = self.settings
        log_probability, value = self._forward(samples.own, samples.spectrum, samples.turn)
        of_choice = log_probability.gather(0, samples.choice[None])[0]
        if imitating:  # Every legal choice keeps some weight, or PPO would never try it.
            legal = log_probability[log_probability[:, 0] > BARRED_LOGIT / 10]
            actor = -of_choice.mean() - settings.imitation_noise * legal.mean()
        else:
            ratio = (of_choice - samples.log_probability).exp()
            clipped = ratio.clamp(1 - settings.clip, 1 + settings.clip)
            actor = -torch.min(ratio * samples.advantage, clipped * samples.advantage).mean()
            actor += entropy_bonus * (log_probability.exp() * log_probability).sum(0).mean()
        sent = samples.own[:, SENT_FEATURE] > 0
        logit = self._success_logit(samples.own[sent], samples.turn[sent])
        success = binary_cross_entropy_with_logits(logit, samples.succeeded[sent], reduction="sum")
        return actor + 0.25 * (value - samples.value_target).square().mean() + success / len(sent)

    def weights(self) -> Tensors:
        return {name: value.detach().clone() for name, value in self._weights.items()}

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: SharedPPOSettings
    ) -> Policy:
        assert isinstance(scenario, Scenario)
        return SharedPolicy(scenario, {name: value.numpy() for name, value in weights.items()})

    def training_state(self) -> Tensors:
        return self.weights() | adam_state(self._optimizer)

    def restore(self, state: Tensors, curve: list[CurveRow]) -> None:
        stored = {name: value.numpy() for name, value in state.items()}
        for name, value in fitting_weights(stored, weight_shapes(self.scenario)).items():
            self._weights[name].data = torch.from_numpy(value)
        restore_adam(self._optimizer, state)
        self.curve = curve


def _first_weights(scenario: Scenario, seed: int) -> Tensors:
    """Make the initial weights. The tables start at 0, and the layers as torch's do."""
    generator = torch.Generator().manual_seed(seed)
    weights = {name: torch.zeros(shape) for name, shape in weight_shapes(scenario).items()}
    for name, values in weights.items():
        if "." in name:
            bound = weights[name.replace("bias", "weight")].shape[1] ** -0.5
            values.uniform_(-bound, bound, generator=generator)
        values.requires_grad_()
    return weights
