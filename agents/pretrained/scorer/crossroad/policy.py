"""One network scores each way to use each RB, and the pair draws among those and silence."""

from typing import NamedTuple

import numpy as np

from cv2x_env import Scenario, encode_action
from cv2x_env.core.vector_math import f32

from ....baselines.arrays import Array
from ..network import Network
from ..policy import Choice, ScorerPolicy, choose
from .history import OWN_FEATURES, RB_FEATURES, SILENT, History

# A way to use an RB is to send directly, this far below full power, or (last) to relay.
_BACK_OFFS_DB = np.array([0, 5, 10, 20, 30, 40])
_WAYS, _WIDTH = len(_BACK_OFFS_DB) + 1, 32
WIDTHS = {"own": (OWN_FEATURES, 64, 64, _WIDTH + 1), "rb": (RB_FEATURES, _WIDTH, _WIDTH, _WAYS)}


class Menu(NamedTuple):
    """A pair's choices: silence first, and then for each RB the ways that the scenario offers."""

    action: Array
    rb: Array
    relayed: Array
    power_mw: Array
    output: Array  # Each choice but silence has this index in a pair's scores (RBs x ways).

    @classmethod
    def of(cls, scenario: Scenario) -> "Menu":
        """Build the scenario's menu.

        Each way takes the nearest power level, and is left out if another way is nearer to that
        level.
        """
        powers_mw = np.array(scenario.power_levels_mw)
        levels = np.flatnonzero(powers_mw > 0)
        gaps_db = abs(_BACK_OFFS_DB[:, None] - 10 * np.log10(powers_mw[-1] / powers_mw[levels]))
        ways = [
            (way, 0, levels[nearest])
            for way, nearest in enumerate(gaps_db.argmin(axis=1))
            if gaps_db[:, nearest].argmin() == way
        ]
        rb, way, relayed, level = np.transpose(
            [
                (rb, *way)
                for rb in range(scenario.num_rbs)
                for way in ways + [(_WAYS - 1, 1, levels[-1])] * (rb >= scenario.num_ivues)
            ]
        )
        return cls(
            np.r_[0, encode_action(scenario, rb, relayed, level)],
            np.r_[SILENT, rb],
            np.r_[0, relayed],
            np.r_[0, powers_mw[level]].astype(f32),
            rb * _WAYS + way,
        )


class Decision(NamedTuple):
    """The choices of the pairs with a message worth sending, and the layers that led to them."""

    rows: Array
    choice: Choice
    own_layers: list[Array]  # These two are as `Network.forward` gave them.
    rb_layers: list[Array]


class Actor:
    """Acts for `rows` pairs through one episode."""

    def __init__(
        self, scenario: Scenario, network: Network, rows: int, rng: np.random.Generator
    ) -> None:
        self.menu, self.history = Menu.of(scenario), History(scenario, rows)
        self._network = network
        self._rng = rng
        self.rows = rows
        self._power_levels = np.log2(self.menu.power_mw / self.menu.power_mw.max() + f32(1e-9))

    def act(self, observations: Array, temperature: float) -> tuple[Array, Decision | None]:
        """Return the actions for observations (rows, size), and the `Decision` behind them."""
        rows, own, per_rb = self.history.observe(observations)
        # Every row gets a draw, so that none depends on which others have a message.
        uniforms, menu = self._rng.random(self.rows, f32)[rows], self.menu
        actions, choices, decision = np.zeros(self.rows, np.int64), rows, None
        if len(rows):
            own_layers = self._network.forward("own", own)
            context = own_layers[-1]
            rb_layers = self._network.forward("rb", per_rb, context[:, 1:])
            ways = rb_layers[-1].reshape(len(rows), -1).take(menu.output, axis=1)
            choice = choose(np.concatenate([context[:, :1], ways], 1), temperature, uniforms)
            decision = Decision(rows, choice, own_layers, rb_layers)
            choices = decision.choice.drawn
            actions[rows] = menu.action[choices]
        taken = (menu.rb, menu.relayed, self._power_levels)
        self.history.remember(rows, *(column[choices] for column in taken))
        return actions, decision


class CrossroadPolicy(ScorerPolicy):
    """Each pair acts on its own observations, its own memory and its own random draws."""

    name = "crossroad-scorer"
    widths = WIDTHS
    actor_type = Actor
    temperature = 0.003
