"""What an episode reports: its metrics, and a record of each message."""

import numpy as np

from ...core.ages import age_metrics
from ...core.arrays import Array, Record, ratio, summed
from ...core.frames import Info
from ...core.records import MessageRecorder, decibels
from .state import Radio, Scene

# These metrics are not counted for each pair, so they do not exist for a subset of the pairs.
OF_ALL_PAIRS = ("sum_capacity", "ivue_satisfied_rate", "v2i_mode_share", "mean_power_mw")


def episode_metrics(constants: Record, radio: Radio, chosen: Array) -> dict[str, Array]:
    """Return the metrics of the `chosen` pairs for each copy, or NaN without data to average."""
    totals = radio.totals
    service = radio.service
    sums = summed(service, chosen)
    num_ivues = constants["num_ivues"]
    subframes = np.minimum(totals["subframes"], constants["measured_ms"])

    def mean(part: str, whole: str) -> Array:
        source = totals if part in (totals.dtype.names or ()) else sums
        return ratio(source[part], source[whole])

    satisfied_rate = mean("satisfied", "messages")
    kept = mean("capacity", "undisturbed_capacity") if num_ivues else 1
    own_rates = service["satisfied"] / np.maximum(service["messages"], 1) * chosen
    # Only pairs that had a message count.
    pairs = np.count_nonzero(service["messages"] * chosen, axis=1)
    longest_gap_ms = (service["longest_gap_ms"] * chosen).max(axis=1)
    return {
        "score": satisfied_rate * kept,
        "sum_capacity": ratio(totals["capacity"], subframes),
        "satisfied_rate": satisfied_rate,
        "strict_satisfied_rate": mean("strictly_satisfied", "messages"),
        "delivery_rate": mean("delivered", "messages"),
        "ivue_satisfied_rate": ratio(totals["ivues_satisfied"], subframes * num_ivues),
        "v2i_mode_share": mean("v2i_transmissions", "transmissions"),
        "mean_latency_ms": mean("latency_ms", "delivered"),
        "mean_power_mw": mean("power_mw", "transmissions"),
        "messages": sums["messages"].copy(),
        "fair_score": ratio(np.sqrt(own_rates).sum(axis=1), pairs) ** 2 * kept,
        "jain_index": ratio(own_rates.sum(axis=1) ** 2, pairs * (own_rates**2).sum(axis=1)),
        "longest_gap_ms": np.where(pairs > 0, longest_gap_ms, np.nan),
        **age_metrics(summed(radio.ages, chosen)),
    }


class PairRecorder(MessageRecorder):
    """Writes a row for each message. Its link is described as it was at the arrival."""

    def __init__(self, scene: Scene, radio: Radio) -> None:
        super().__init__("pair", radio.pairs.shape)
        self._scene = scene
        self._pairs = radio.pairs
        self._start_messages()

    def after_step(self, info: Info) -> None:
        self.count(info, self._pairs["power_mw"], satisfied=info["satisfied"])
        sent = self._pairs["power_mw"] > 0
        least_db = self.facts["min_sinr_db"]
        np.fmin(least_db, decibels(info["sinr"]), out=least_db, where=sent)
        np.copyto(self.facts["mode"], self._pairs["mode"], where=sent)
        self.write(self._is_due, satisfied=self.sums["satisfied"][self._is_due] > 0)
        self._start_messages()

    def _start_messages(self) -> None:
        pairs = self._pairs
        count = pairs.shape[1]
        self._is_due = pairs["has_message"] & (pairs["left_ms"] == 1)
        has_arrived = pairs["arrival_ms"] == self.clock_ms
        env_index, pair = np.nonzero(has_arrived)
        offset_m = (
            self._scene.roles[env_index, :2, pair] - self._scene.roles[env_index, :2, pair - count]
        )
        self.start(
            has_arrived,
            distance_m=np.hypot(*offset_m.T),
            los=self._scene.los[env_index, pair * (count + 1)] > 0,
            mode=np.int8(-1),
            min_sinr_db=np.float32(np.nan),
        )
