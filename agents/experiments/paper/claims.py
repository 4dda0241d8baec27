"""Each claim of section V as a paired difference over seeds, and the range that it asserts."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cv2x_env.benchmark.leaderboard import Table

from ...arrays import Array
from .measurements import NAMES, Measurements, interval, worded
from .plan import OPTIMISERS, PAIR_COUNTS, THRESHOLDS_DB

# What we take "close" and "similar" to mean.
_MARGINS = {"sum_capacity": 5.0, "satisfied_rate": 0.1, "return": 50.0}
_BOTH = ("sum_capacity", "satisfied_rate")
_RIVALS = ("dqn-no-mode", "random-selection")
_ROUNDING = 1e-9


class Claim(NamedTuple):
    """It holds if the whole interval of `per_seed` is in the range, and fails if none of it is."""

    statement: str
    quantity: str
    per_seed: Array
    at_least: float = _ROUNDING
    at_most: float = math.inf

    @property
    def verdict(self) -> str:
        """ "holds", "fails" or "within noise"."""
        _, low, high = interval(self.per_seed)
        if self.at_least <= low and high <= self.at_most:
            return "holds"
        return "fails" if high < self.at_least or low > self.at_most else "within noise"

    def row(self) -> list[str]:
        """The claim as a line of the table."""
        needs = "above 0" if self.at_least == _ROUNDING else f"at least {self.at_least:g}"
        if self.at_most < math.inf:
            needs = "0" if self.at_most == _ROUNDING else f"within ±{self.at_most:g}"
        return [self.statement, self.quantity, worded(self.per_seed), needs, self.verdict]


def claims_table(measured: Measurements) -> Table:
    """Every claim with its verdict."""
    claims = (*_against_pairs(measured), *_against_threshold(measured), *_federated(measured))
    header = ["claim", "quantity", "measured [95% interval]", "claim needs", "verdict"]
    return Table("The claims of section V", header, [claim.row() for claim in claims])


def _lead(measured: Measurements, measure: str, rival: str, axis: str, points: Any) -> Array:
    """(points, seeds) of dqn's lead."""
    return np.array([measured.lead(measure, rival, **{axis: x}) for x in points])


def _against_pairs(measured: Measurements) -> Iterator[Claim]:
    span = f"K = {PAIR_COUNTS[-1]} less K = {PAIR_COUNTS[0]}"
    for rival in _RIVALS:
        for measure in _BOTH:
            lead, name = _lead(measured, measure, rival, "pairs", PAIR_COUNTS), NAMES[measure]
            yield Claim(f"DQN beats {rival}", f"lead in {name}, mean over K", lead.mean(axis=0))
            yield Claim("Its lead grows with K", f"that lead, {span}", lead[-1] - lead[0])
    for measure in _BOTH:
        lead = _lead(measured, measure, "centralized", "pairs", PAIR_COUNTS).mean(axis=0)
        quantity = f"lead in {NAMES[measure]}, mean over K"
        yield Claim("DQN is close to centralized", quantity, lead, -_MARGINS[measure])
    few, many = (measured.judged("nlos_share", "dqn", pairs=PAIR_COUNTS[i]) for i in (0, -1))
    yield Claim("More pairs, more NLOS links", f"NLOS share, {span}", many - few)
    saving = -_lead(measured, "mean_power_mw", "dqn-no-mode", "pairs", PAIR_COUNTS).mean(axis=0)
    yield Claim("Mode selection lowers the power", "mW saved, mean over K", saving)


def _against_threshold(measured: Measurements) -> Iterator[Claim]:
    def fall(measure: str, method: str) -> Array:
        low, high = (
            measured.judged(measure, method, threshold_db=THRESHOLDS_DB[i]) for i in (0, -1)
        )
        return low - high

    span = f"from {THRESHOLDS_DB[0]:g} to {THRESHOLDS_DB[-1]:g} dB"
    for method in OPTIMISERS:
        for measure in _BOTH:
            quantity = f"fall in {NAMES[measure]} {span}"
            yield Claim(f"A higher threshold costs {method}", quantity, fall(measure, method))
    yield Claim(
        "A higher threshold raises DQN's power", f"rise in mW {span}", -fall("mean_power_mw", "dqn")
    )
    unmoved = fall("sum_capacity", "random-selection")
    yield Claim("Random selection's capacity stays", f"fall {span}", unmoved, -_ROUNDING, _ROUNDING)
    for rival in _RIVALS:
        for measure in _BOTH:
            lead = _lead(measured, measure, rival, "threshold_db", THRESHOLDS_DB).mean(axis=0)
            yield Claim(
                f"DQN beats {rival}", f"lead in {NAMES[measure]}, mean over thresholds", lead
            )


def _federated(measured: Measurements) -> Iterator[Claim]:
    def quarter(curves: Array, which: int) -> Array:
        return np.array_split(curves, min(4, curves.shape[1]), axis=1)[which].mean(axis=1)

    spectral, k_means = (
        measured.judged(m, "spectral", kind="clusters") for m in ("spectral", "k-means")
    )
    quantity = (
        f"share of weight inside: spectral {spectral.mean():.3f} less k-means {k_means.mean():.3f}"
    )
    yield Claim("Clustering by gain finds the close links", quantity, spectral - k_means)

    returns, margin = measured.curves("return", "federated-dqn"), _MARGINS["return"]
    final = quarter(returns, -1)
    yield Claim(
        "Federated DQN learns", "return, last quarter less first", final - quarter(returns, 0)
    )
    for rival, at_most in (("centralized", math.inf), ("dqn", margin)):
        lead = final - quarter(measured.curves("return", rival), -1)
        yield Claim(
            f"It ends close to {rival}", "lead in return, last quarter", lead, -margin, at_most
        )

    late = measured.newcomer_curves("satisfied_rate")
    federated, margin = late.pop("federated"), _MARGINS["satisfied_rate"]
    for name, rival_curve in late.items():
        start, end = (quarter(federated - rival_curve, which) for which in (0, -1))
        steadier = np.diff(rival_curve).std(axis=1) - np.diff(federated).std(axis=1)
        what = "lead in satisfied rate"
        yield Claim(
            f"New pair: federated ends like {name}", f"{what}, last quarter", end, -margin, margin
        )
        yield Claim(
            f"It gets there sooner than {name}", f"{what}, first quarter less last", start - end
        )
        yield Claim(
            f"It is steadier than {name}", "fall in the spread of the curve's steps", steadier
        )
