"""Move the policy toward the resources that are worth most to the packet reception ratio.

The movers' scores climb their mean utility. The gate learns from the same vehicles whether moving
was worth more than staying.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from cv2x_env import BatchEnv
from cv2x_env.core.registry import suite_tasks
from cv2x_env.core.settings import setting
from cv2x_env.core.vector_math import f32
from cv2x_env.worlds.sidelink.simulator import SidelinkSnapshot

from ....baselines.arrays import Array
from ..choosing import score_gradients
from ..learner import ScorerLearner, ScorerSettings, Trainer
from ..network import Network
from .policy import SHAPES, Actor, Decision, SidelinkPolicy
from .utility import Appraiser


@dataclass(frozen=True, kw_only=True)
class SidelinkScorerSettings(ScorerSettings):
    """By default it trains on the whole sidelink suite."""

    epochs: int = setting(12, 1, 10**7)
    other_tasks: tuple[str, ...] = tuple(task.name for task in suite_tasks("sidelink"))
    learning_rate: float = setting(0.005, 0, 1)
    first_temperature: float = setting(0.06, 1e-9, 100)
    breadth: float = setting(1.0, 1, 1e6)
    harm_charge: float = setting(0.7, 0, 100)
    # What one period's utility misses: a move makes what all the others have heard out of date.
    moving_charge: float = setting(0.03, 0, 100)
    """For a move."""
    gate_temperature: float = setting(0.02, 1e-9, 100)
    """Keeps it trying moves that seem idle."""


class SidelinkTrainer:
    """One episode in one task's worlds."""

    def __init__(
        self,
        env: BatchEnv,
        world_seed: int,
        network: Network,
        settings: SidelinkScorerSettings,
        rng: np.random.Generator,
    ) -> None:
        self._env, self._settings, self._rng = env, settings, rng
        self._observations, _ = env.reset(world_seed)
        self._actor = Actor(env.scenario, network, env.num_envs * env.num_agents, rng)
        self._appraiser = Appraiser(env.scenario, settings.harm_charge)

    def step(self, temperature: float) -> None:
        """Play one period, and add to the network's gradient."""
        env, actor, settings = self._env, self._actor, self._settings
        actions, decision = actor.act(self._observations.reshape(actor.rows, -1), temperature)
        view = env.snapshot()
        self._observations = env.step(actions.reshape(env.num_envs, -1) * view.active)[0]
        if decision is None:
            return
        utilities, movers = self._utilities(view, decision), decision.movers
        of_scores = score_gradients(decision.logs, utilities, temperature, self._settings.breadth)
        if_kept = utilities[np.arange(len(movers)), view.resource.reshape(-1)[movers]]
        gain = (decision.chances * utilities).sum(axis=1) - if_kept - settings.moving_charge
        # The gradient is p (1 - p) x the gain, and being among the movers supplies the p.
        log_odds, of_gate = decision.move_log_odds[movers], np.zeros(actor.rows, f32)
        of_gate[movers] = expit(-log_odds) * (gain - settings.gate_temperature * (log_odds + 3))
        actor.add_gradient(decision, of_gate, of_scores)

    def _utilities(self, view: SidelinkSnapshot, decision: Decision) -> Array:
        resources = view.resource.astype(np.int64)
        resources.reshape(-1)[decision.movers] = decision.choices
        worlds, agents = np.divmod(decision.movers, resources.shape[1])
        parts = [
            self._appraiser.utilities(view.world(w), resources[w], agents[worlds == w], self._rng)
            for w in np.unique(worlds)
        ]
        return np.concatenate(parts)


class SidelinkScorer(ScorerLearner[SidelinkScorerSettings]):
    """One network for any vehicle on any sidelink."""

    name = "sidelink-scorer"
    settings_type = SidelinkScorerSettings
    default_task = "sidelink-200"
    shapes = SHAPES
    policy_type = SidelinkPolicy

    def _trainer(self, env: BatchEnv, world_seed: int, rng: np.random.Generator) -> Trainer:
        return SidelinkTrainer(env, world_seed, self.network, self.settings, rng)
