"""A gate draws whether a vehicle moves. If it does, it draws among all the resources' scores."""

from typing import NamedTuple

import numpy as np

from cv2x_env import Sidelink
from cv2x_env.core.vector_math import f32
from cv2x_env.worlds.sidelink.spaces import KEEP, encode_action

from ....baselines.arrays import Array
from ..choosing import draw, probabilities
from ..network import Network, Tape
from ..policy import ScorerPolicy
from .history import OWN_FEATURES, RESOURCE_FEATURES, History

_WIDTH = 16
SHAPES = {
    "gate": (OWN_FEATURES, 32, 32, 1),
    "own": (OWN_FEATURES, 32, _WIDTH),
    "resource": (RESOURCE_FEATURES, _WIDTH, _WIDTH, 1),
}
_USUAL_LOG_ODDS = f32(-2.5)  # of moving, in an untrained network


class Decision(NamedTuple):
    """What the vehicles made of one period. All after `movers` is of those alone."""

    move_log_odds: Array
    movers: Array
    chances: Array
    logs: Array
    choices: Array
    tapes: tuple[Tape, Tape, Tape]


class Actor:
    """Acts for `rows` vehicles through one episode. It always reserves, and sends at full power."""

    def __init__(
        self, scenario: Sidelink, network: Network, rows: int, rng: np.random.Generator
    ) -> None:
        self.history, self.rows = History(scenario, rows), rows
        self._scenario, self._stacks, self._rng = scenario, network.stacks, rng
        layout = scenario.space_layout()
        self._is_new_column = np.asarray(layout.own_features[layout.newcomer_feature or 0].columns)

    def act(self, observations: Array, temperature: float) -> tuple[Array, Decision | None]:
        """The actions for observations (rows, size), and how any moves came about."""
        own = self.history.observe(observations)
        gate, gate_tape = self._stacks["gate"].forward(own)
        log_odds = gate[:, 0] + _USUAL_LOG_ODDS
        # Every row gets its draws, so that none depends on which others move.
        noise, uniforms = self._rng.logistic(size=self.rows), self._rng.random(self.rows, f32)
        movers = np.flatnonzero((log_odds > noise) & (observations[:, self._is_new_column] == 0))
        resources, decision = np.full(self.rows, KEEP), None
        if len(movers):
            context, own_tape = self._stacks["own"].forward(own[movers])
            scores, tape = self._stacks["resource"].forward(self.history.resources(movers), context)
            scores = scores.reshape(len(movers), -1) * f32(1 / temperature)
            chances = probabilities(scores)
            resources[movers] = choices = draw(chances, uniforms[movers])
            tapes = (gate_tape, own_tape, tape)
            decision = Decision(log_odds, movers, chances, scores, choices, tapes)
        level = len(self._scenario.powers_dbm) - 1
        return encode_action(self._scenario, resources, 0, level), decision

    def add_gradient(self, decision: Decision, of_gate: Array, of_scores: Array) -> None:
        """Pass the gradients of every row's log-odds, and of the movers' scores, back."""
        gate_tape, own_tape, tape = decision.tapes
        gradients = of_scores.reshape(-1, 1)
        of_context = self._stacks["resource"].backward(tape, gradients, len(of_scores))
        self._stacks["own"].backward(own_tape, of_context)
        self._stacks["gate"].backward(gate_tape, of_gate[:, None])


class SidelinkPolicy(ScorerPolicy):
    """Each vehicle acts on its own observations, its own memory and its own random draws."""

    name = "sidelink-scorer"
    shapes, actor_type, temperature = SHAPES, Actor, 0.005
