"""Move the policy toward the resources that are worth most to the packet reception ratio.

The movers' scores climb their mean utility. The gate learns from the same vehicles whether moving
was worth more than staying.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit

from cv2x_env.core.registry import suite_tasks
from cv2x_env.core.settings import setting
from cv2x_env.worlds.sidelink.simulator import SidelinkSnapshot

from ....baselines.arrays import Array
from ..learner import ScorerLearner, ScorerSettings, Trainer, score_gradients
from .policy import WIDTHS, Decision, SidelinkPolicy
from .utility import Appraiser


@dataclass(frozen=True, kw_only=True)
class SidelinkScorerSettings(ScorerSettings):
    """The settings of `sidelink-scorer`, which by default trains on the whole sidelink suite."""

    epochs: int = setting(12, 1, 10**7)
    other_tasks: tuple[str, ...] = tuple(task.name for task in suite_tasks("sidelink"))
    learning_rate: float = setting(0.005, 0, 1)
    first_temperature: float = setting(0.06, 1e-9, 100)
    breadth: float = setting(1.0, 1, 1e6)
    harm_charge: float = setting(0.7, 0, 100)
    # A move makes what all the others have heard out of date, which one period's utility misses.
    moving_charge: float = setting(0.03, 0, 100)
    """What a vehicle pays for a move to another resource."""
    gate_temperature: float = setting(0.02, 1e-9, 100)
    """The temperature of the gate, which keeps a vehicle trying moves that seem to gain nothing."""


class SidelinkTrainer(Trainer):
    """Plays one episode on a sidelink, and trains both the resources' scores and the gate."""

    @cached_property
    def _appraiser(self) -> Appraiser:
        return Appraiser(self.env.scenario, self.settings.harm_charge)

    def step(self, temperature: float) -> None:
        """Play one period, and add to the network's gradient."""
        env, actor, settings = self.env, self.actor, self.settings
        actions, decision = actor.act(self.observations.reshape(actor.rows, -1), temperature)
        view = env.snapshot()
        self.observations = env.step(actions.reshape(env.num_envs, -1) * view.active)[0]
        if decision is None:
            return
        utilities = self._utilities(view, decision)
        log_odds, movers, choice, (gate, context, scores) = decision
        of_scores = score_gradients(choice.logs, utilities, temperature, settings.breadth)
        of_context = self.network.backward(
            "resource", scores, of_scores.reshape(-1, 1), len(movers)
        )
        self.network.backward("own", context, of_context)
        if_kept = utilities[np.arange(len(movers)), view.resource.reshape(-1)[movers]]
        gain = (choice.chances * utilities).sum(axis=1) - if_kept - settings.moving_charge
        # The gradient is p (1 - p) x the gain, and being among the movers supplies the p.
        of_movers = log_odds[movers]
        of_gate = np.zeros_like(gate[-1])
        of_gate[movers, 0] = expit(-of_movers) * (
            gain - settings.gate_temperature * (of_movers + 3)
        )
        self.network.backward("gate", gate, of_gate)

    def _utilities(self, view: SidelinkSnapshot, decision: Decision) -> Array:
        resources = view.resource.astype(np.int64)
        resources.reshape(-1)[decision.movers] = decision.choice.drawn
        env_indices, agents = np.divmod(decision.movers, resources.shape[1])
        parts = [
            self._appraiser.utilities(
                view.world(w), resources[w], agents[env_indices == w], self.rng
            )
            for w in np.unique(env_indices)
        ]
        return np.concatenate(parts)


class SidelinkScorer(ScorerLearner[SidelinkScorerSettings]):
    """A learner that trains one network for any vehicle on any sidelink."""

    name = "sidelink-scorer"
    settings_type = SidelinkScorerSettings
    default_task = "sidelink-200"
    widths = WIDTHS
    policy_type = SidelinkPolicy
    trainer_type = SidelinkTrainer
