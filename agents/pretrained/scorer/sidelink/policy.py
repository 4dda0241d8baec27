"""The sidelink scorer's policy, which decides in two steps.

One network, the gate, gives the chance that a vehicle moves. A vehicle that moves then draws its
new resource by the scores of all the resources.
"""

from typing import NamedTuple

import numpy as np

from cv2x_env import Sidelink
from cv2x_env.core.vector_math import f32
from cv2x_env.worlds.sidelink.scenario import IS_NEW
from cv2x_env.worlds.sidelink.spaces import KEEP, encode_action

from ....baselines.arrays import Array
from ..network import Network
from ..policy import Choice, ScorerPolicy, choose
from .history import OWN_FEATURES, RESOURCE_FEATURES, History

_WIDTH = 16
WIDTHS = {
    "gate": (OWN_FEATURES, 32, 32, 1),
    "own": (OWN_FEATURES, 32, _WIDTH),
    "resource": (RESOURCE_FEATURES, _WIDTH, _WIDTH, 1),
}
_USUAL_LOG_ODDS = -2.5  # An untrained network moves with these log-odds.


class Decision(NamedTuple):
    """The vehicles' decisions in one period. `choice` covers only the vehicles that move."""

    move_log_odds: Array
    movers: Array
    choice: Choice
    layers: tuple[list[Array], ...]  # `Network.forward` gave these for the three stacks.


class Actor:
    """Acts for `rows` vehicles through one episode. It always reserves, and sends at full power."""

    def __init__(
        self, scenario: Sidelink, network: Network, rows: int, rng: np.random.Generator
    ) -> None:
        self.history, self.rows = History(scenario, rows), rows
        self._scenario = scenario
        self._network = network
        self._rng = rng

    def act(self, observations: Array, temperature: float) -> tuple[Array, Decision | None]:
        """Return the actions for observations (rows, size), and the `Decision` if any moved."""
        own = self.history.observe(observations)
        network = self._network
        gate = network.forward("gate", own)
        log_odds = gate[-1][:, 0] + _USUAL_LOG_ODDS
        # Every row gets its draws, so that none depends on which others move.
        noise, uniforms = self._rng.logistic(size=self.rows), self._rng.random(self.rows, f32)
        has_listened = observations[:, 3 * self._scenario.num_resources + IS_NEW] == 0
        movers = np.flatnonzero((log_odds > noise) & has_listened)
        resources, decision = np.full(self.rows, KEEP), None
        if len(movers):
            context = network.forward("own", own[movers])
            scores = network.forward("resource", self.history.resources(movers), context[-1])
            choice = choose(scores[-1].reshape(len(movers), -1), temperature, uniforms[movers])
            resources[movers] = choice.drawn
            decision = Decision(log_odds, movers, choice, (gate, context, scores))
        level = len(self._scenario.powers_dbm) - 1
        return encode_action(self._scenario, resources, 0, level), decision


class SidelinkPolicy(ScorerPolicy):
    """Each vehicle acts on its own observations, its own memory and its own random draws."""

    name = "sidelink-scorer"
    widths = WIDTHS
    actor_type = Actor
    temperature = 0.005
