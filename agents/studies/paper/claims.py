"""The claims of the paper's section V, each tested as a paired difference over seeds."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cv2x_env.benchmark.tables import Table

from ...baselines.arrays import Array
from ..shared import interval, per_seed, worded
from .measurements import NAMES, Measurements
from .plan import OPTIMISERS, PAIR_COUNTS, THRESHOLDS_DB

# `CLOSE` has the margins within which two results count as "close" or "similar". An effect of less
# than half of its margin is too small to be the one that the paper shows. All margins were fixed
# before any run.
CLOSE = {"sum_capacity": 5.0, "satisfied_rate": 0.1, "return": 50.0}
MATTERS = {name: margin / 2 for name, margin in CLOSE.items()}
MATTERS |= {"mean_power_mw": 10.0, "share": 0.05, "spread": 0.01}
_BOTH = ("sum_capacity", "satisfied_rate")
_RIVALS = ("dqn-no-mode", "random-selection")
_ROUNDING = 1e-9


class Claim(NamedTuple):
    """One claim of the paper, with the measured values that test it.

    The claim holds if the whole confidence interval of `values` lies between `at_least` and
    `at_most`, and fails if none of it does. A claim of an effect above 0 also fails if the whole
    interval lies below `matters`.
    """

    statement: str
    quantity: str
    values: Array
    at_least: float = _ROUNDING
    at_most: float = math.inf
    matters: float = -math.inf

    @property
    def verdict(self) -> str:
        """The verdict, which is "holds", "fails" or "within noise"."""
        _, low, high = interval(self.values)
        if self.at_least <= low and high <= self.at_most:
            return "holds"
        return (
            "fails"
            if high < max(self.at_least, self.matters) or low > self.at_most
            else "within noise"
        )

    def row(self) -> list[str]:
        """Return the claim as a row of the table."""
        needs = f"at least {self.at_least:g}"
        if self.at_least == _ROUNDING:
            needs = f"above 0; {self.matters:g} matters"
        if self.at_most < math.inf:
            needs = "0" if self.at_most == _ROUNDING else f"within ±{self.at_most:g}"
        return [self.statement, self.quantity, worded(self.values), needs, self.verdict]


def claims_table(measured: Measurements) -> Table:
    """Make the table of all claims, with their verdicts."""
    groups = (_against_pairs, _against_threshold, _federated, _newcomer)
    return as_table("The claims of section V", (x for group in groups for x in group(measured)))


def as_table(title: str, claims: Iterable[Claim]) -> Table:
    """Make a table with a row for each claim."""
    header = ["claim", "quantity", "measured [95% interval]", "claim needs", "verdict"]
    return Table(title, header, [claim.row() for claim in claims])


def _effect(statement: str, quantity: str, values: Array, measure: str) -> Claim:
    return Claim(statement, quantity, values, matters=MATTERS[measure])


def _lead(measured: Measurements, measure: str, rival: str, axis: str, points: Any) -> Array:
    """Return dqn's lead over the rival, as (points, seeds)."""
    return np.array([measured.lead(measure, rival, **{axis: x}) for x in points])


def _rise(values: Array, points: Any) -> Array:
    """Fit a line to each seed's values (points, seeds), and return its rise over the points."""
    return np.polyfit(points, values, 1)[0] * (points[-1] - points[0])


def _quarter(curves: Array, which: int) -> Array:
    return np.array_split(curves, min(4, curves.shape[-1]), axis=-1)[which].mean(axis=-1)


def _against_pairs(measured: Measurements) -> Iterator[Claim]:
    span = f"from K = {PAIR_COUNTS[0]} to {PAIR_COUNTS[-1]}"
    for rival in _RIVALS:
        for measure in _BOTH:
            lead = _lead(measured, measure, rival, "pairs", PAIR_COUNTS)
            quantity = f"lead in {NAMES[measure]}, mean over K"
            yield _effect(f"DQN beats {rival}", quantity, lead.mean(axis=0), measure)
            yield _effect(
                "Its lead grows with K", f"its rise {span}", _rise(lead, PAIR_COUNTS), measure
            )
    for measure in _BOTH:
        lead = _lead(measured, measure, "centralized", "pairs", PAIR_COUNTS).mean(axis=0)
        quantity = f"lead in {NAMES[measure]}, mean over K"
        yield Claim("DQN is close to centralized", quantity, lead, -CLOSE[measure])
    few, many = (per_seed(measured.results, "nlos_share", pairs=PAIR_COUNTS[i]) for i in (0, -1))
    yield _effect("More pairs, more NLOS links", f"rise in NLOS share {span}", many - few, "share")
    saving = -_lead(measured, "mean_power_mw", "dqn-no-mode", "pairs", PAIR_COUNTS).mean(axis=0)
    yield _effect(
        "Mode selection lowers the power", "mW saved, mean over K", saving, "mean_power_mw"
    )


def _against_threshold(measured: Measurements) -> Iterator[Claim]:
    def fall(measure: str, method: str) -> Array:
        values = np.array([measured.of(measure, method, threshold_db=x) for x in THRESHOLDS_DB])
        return -_rise(values - values[0], THRESHOLDS_DB) + 0.0

    span = f"from {THRESHOLDS_DB[0]:g} to {THRESHOLDS_DB[-1]:g} dB"
    for method in OPTIMISERS:
        for measure in _BOTH:
            quantity = f"fall in {NAMES[measure]} {span}"
            yield _effect(
                f"A higher threshold costs {method}", quantity, fall(measure, method), measure
            )
    rise_mw = -fall("mean_power_mw", "dqn")
    yield _effect(
        "A higher threshold raises DQN's power", f"rise in mW {span}", rise_mw, "mean_power_mw"
    )
    unmoved = fall("sum_capacity", "random-selection")
    yield Claim("Random selection's capacity stays", f"fall {span}", unmoved, -_ROUNDING, _ROUNDING)
    for rival in _RIVALS:
        for measure in _BOTH:
            lead = _lead(measured, measure, rival, "threshold_db", THRESHOLDS_DB).mean(axis=0)
            quantity = f"lead in {NAMES[measure]}, mean over thresholds"
            yield _effect(f"DQN beats {rival}", quantity, lead, measure)


def _federated(measured: Measurements) -> Iterator[Claim]:
    spectral, k_means = (per_seed(measured.results, m) for m in ("spectral", "k-means"))
    quantity = (
        f"share of weight inside: spectral {spectral.mean():.3f} less k-means {k_means.mean():.3f}"
    )
    yield _effect("Clustering by gain finds the close links", quantity, spectral - k_means, "share")

    # The return of a rule that cannot learn is subtracted, so that changes in the traffic cancel.
    returns = measured.curves("return", "federated-dqn")
    margin = CLOSE["return"]
    ahead = returns - measured.curves("return", "random-selection")
    quantity = "lead in return over random selection, last quarter less first"
    yield _effect(
        "Federated DQN learns", quantity, _quarter(ahead, -1) - _quarter(ahead, 0), "return"
    )
    for rival, at_most in (("centralized", math.inf), ("dqn", margin)):
        lead = _quarter(returns - measured.curves("return", rival), -1)
        yield Claim(
            f"It ends close to {rival}", "lead in return, last quarter", lead, -margin, at_most
        )


def _newcomer(measured: Measurements) -> Iterator[Claim]:
    team, own = map(measured.newcomer_curves, ("satisfied_rate", "own_satisfied_rate"))
    margin = CLOSE["satisfied_rate"]
    for name in ("transfer", "scratch"):
        team_lead, own_lead = ((x["federated"] - x[name]).mean(axis=1) for x in (team, own))
        for whose, lead in (("the team's", team_lead), ("its own", own_lead)):
            quantity = f"lead in {whose} satisfied rate, last quarter"
            yield Claim(
                f"New pair: federated ends like {name}",
                quantity,
                _quarter(lead, -1),
                -margin,
                margin,
            )
        sooner = _quarter(own_lead, 0) - _quarter(own_lead, -1)
        quantity = "lead in its own satisfied rate, first quarter less last"
        yield _effect(f"It gets there sooner than {name}", quantity, sooner, "satisfied_rate")
        ours, theirs = (
            np.diff(team[start]).std(axis=2).mean(axis=1) for start in ("federated", name)
        )
        quantity = "fall in the spread of the team's curve's steps"
        yield _effect(f"It is steadier than {name}", quantity, theirs - ours, "spread")
