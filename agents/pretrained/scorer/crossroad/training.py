"""Move the policy toward the choices that are worth most to `fair_score`.

A critic learns each message's prospect, which is its chance of being satisfied, from the load that
is left after a subframe. With that, `utility` values every choice of every pair, and the policy
climbs its mean utility.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cv2x_env.core.compiling import numeric_jit
from cv2x_env.core.registry import suite_tasks
from cv2x_env.core.settings import setting
from cv2x_env.core.vector_math import f32

from ....baselines.arrays import Array
from ..learner import ScorerLearner, ScorerSettings, Trainer, score_gradients
from .history import MINE, OWN_FEATURES
from .policy import WIDTHS, CrossroadPolicy, Decision
from .utility import IF_SILENT, KNOTS, Samples, choice_utilities, pack_rules

_FIRST_PROSPECT = f32(0.5)  # A critic that began at 0 would teach silence before it knew better.


@dataclass(frozen=True, kw_only=True)
class CrossroadScorerSettings(ScorerSettings):
    """The settings of `crossroad-scorer`, which by default trains on the whole anonymous suite."""

    epochs: int = setting(150, 1, 10**7)
    other_tasks: tuple[str, ...] = tuple(task.name for task in suite_tasks("anonymous"))
    harm_charge: float = setting(0.6, 0, 100)
    capacity_charge: float = setting(1.5, 0, 100)
    """The factor by which the price of the I-VUEs' capacity is multiplied."""
    # The next two charges stand for what one subframe's utility leaves out: the pairs that wait,
    # and what the others expect of the next period.
    cell_charge: float = setting(0.13, 0, 100)
    """What a pair pays for taking an empty RB in a subframe, while others go unserved."""
    moving_charge: float = setting(0.04, 0, 100)
    """What a pair pays for an RB and subframe that it did not use one period ago."""


class _Forecast(NamedTuple):
    """The critic's outputs, kept until the next subframe shows how good they were."""

    samples: Samples
    outputs: Array
    layers: list[Array]
    goes_on: Array  # This is true where the deadline has not come.


class CrossroadTrainer(Trainer):
    """Plays one episode at a crossroad, and trains both the policy and the critic."""

    _forecast: _Forecast | None = None
    _clock = 0

    @cached_property
    def _rules(self) -> Array:
        return pack_rules(self.env.scenario, self.settings.harm_charge)

    def step(self, temperature: float) -> None:
        """Play one subframe, and add to the network's gradient."""
        env, actor = self.env, self.actor
        if self._clock % env.scenario.update_period_ms == 0:
            self._gains = env.snapshot().gain
        actions, decision = actor.act(self.observations.reshape(actor.rows, -1), temperature)
        self.observations, _, _, _, info = env.step(actions.reshape(env.num_envs, -1))
        if self._clock % env.scenario.cycle_steps == 0:
            self._prices = self._find_prices(info["sum_capacity"][:, 0])
        self._clock += 1
        earlier, self._forecast = self._forecast, None
        if decision is None:
            return
        self._forecast = forecast = self._look_ahead(decision)
        utilities = choice_utilities(
            self._rules, actor.menu, forecast.samples, self._gains, self._prices
        )
        if env.scenario.is_periodic:
            used = actor.history.memory.cells[:, (self._clock - 1) % env.scenario.cycle_steps, MINE]
            charges = self.settings.moving_charge * (1 - used[decision.rows])
            utilities[:, 1:] -= charges.take(actor.menu.rb[1:], axis=1)
        choice = decision.choice
        gradients = score_gradients(choice.logs, utilities, temperature, self.settings.breadth)
        self._add_gradient(decision, gradients)
        if earlier is not None:
            found = np.einsum("ij,ij->i", choice.chances, utilities) / forecast.samples.weights
            then = (earlier.samples, earlier.outputs, earlier.goes_on)
            of_critic = _critic_gradients(self._rules, *then, forecast.samples, found)
            self.network.backward("critic", earlier.layers, of_critic)

    def _add_gradient(self, decision: Decision, of_scores: Array) -> None:
        count = len(of_scores)
        of_ways = np.zeros_like(decision.rb_layers[-1])
        of_ways.reshape(count, -1)[:, self.actor.menu.output] = of_scores[:, 1:]
        of_context = self.network.backward("rb", decision.rb_layers, of_ways, count)
        self.network.backward("own", decision.own_layers, np.hstack([of_scores[:, :1], of_context]))

    def _look_ahead(self, decision: Decision) -> _Forecast:
        own = self.actor.history.memory.own
        loads, weights, left_ms = (own[x][decision.rows] for x in ("load", "weight", "left_ms"))
        layers = self.network.forward("critic", decision.own_layers[0])
        outputs = layers[-1] + _FIRST_PROSPECT
        prospects = outputs.clip(0, 1) * (left_ms > 1)[:, None]
        fading = self.rng.standard_exponential((len(loads), 2), f32)
        samples = Samples(decision.rows, decision.choice.drawn, loads, weights, prospects, fading)
        return _Forecast(samples, outputs, layers, left_ms > 1)

    def _find_prices(self, capacity: Array) -> Array:
        """Return each copy's prices of 1 bit/s/Hz of capacity in a subframe and of an empty cell.

        `fair_score` is m^2 times the capacity kept, where m is the mean square root of the pairs'
        satisfied rates. Its gradients give a message the weight 1 / sqrt(own rate), and give
        capacity this price.
        """
        scenario = self.env.scenario
        own = self.actor.history.memory.own.reshape(len(capacity), -1)
        weights, settings = own["weight"], self.settings
        messages_per_ms = scenario.num_pairs * scenario.message_probability / scenario.mean_gap_ms
        price = (1 / weights).mean(axis=1) * messages_per_ms / np.maximum(capacity, 1)
        unmet = (weights * (1 - own["service"])).mean(axis=1).clip(max=1)
        charged = [settings.capacity_charge * price, settings.cell_charge * unmet]
        return np.stack(charged, axis=1, dtype=f32)


@numeric_jit
def _critic_gradients(
    packed: Array, then: Samples, outputs: Array, goes_on: Array, now: Samples, found: Array
) -> Array:
    """Return the gradients that move the critic toward the utility `found` one subframe later.

    Only the messages that are still open by then count.
    """
    gradients, places = np.zeros_like(outputs), np.searchsorted(now.rows, then.rows)
    for entry, later in enumerate(places):
        if not goes_on[entry] or later == len(now.rows) or now.rows[later] != then.rows[entry]:
            continue
        if then.choices[entry] == 0:
            gradients[entry, IF_SILENT] = found[later] - outputs[entry, IF_SILENT]
            continue
        place = now.loads[later] * packed[0].knots_per_load
        knot = min(int(place), KNOTS - 2)
        share, low, high = place - knot, outputs[entry, knot], outputs[entry, knot + 1]
        error = found[later] - (low + share * (high - low))
        gradients[entry, knot], gradients[entry, knot + 1] = error * (1 - share), error * share
    return gradients


class CrossroadScorer(ScorerLearner[CrossroadScorerSettings]):
    """A learner that trains one network for any pair at any crossroad."""

    name = "crossroad-scorer"
    settings_type = CrossroadScorerSettings
    default_task = "dense"
    widths = WIDTHS | {"critic": (OWN_FEATURES, 64, 64, KNOTS + 1)}
    policy_type = CrossroadPolicy
    trainer_type = CrossroadTrainer
