"""Rules that sense nothing: a pair knows its own clock and load, and has its own random draws."""

import numpy as np

from cv2x_env import Scenario, encode_action
from cv2x_env.worlds.crossroad.spaces import as_played

from ..arrays import Array, Seeded

_SHARED_PARAMETERS = {
    "sending": 0.9,  # A message is tried with this chance. A chance above 1 counts as 1.
    "ivue_rbs": 0.05,  # A pair picks an I-VUE's RB with this chance.
    "relaying": 0.05,  # On an unused RB, it picks V2I mode with this chance.
    "power": 1.0,  # On an unused RB, it sends at this share of the highest level.
    "ivue_power": 0.8,  # On an I-VUE's RB, it sends at this share of the highest level.
    "spread": 0.15,  # It starts within this share of the deadline.
    "pace": 0.6,  # It is too slow below this share of the rate that it needs.
    "least_rate": 0.03,  # It is also too slow below this share of a message in each subframe.
    "hopping": 0.8,  # A slow pair tries another RB with this chance, and otherwise gives up.
}


class _OwnDraws(Seeded):
    """The base of `Blind` and `Retry`, in which each pair draws its own RB and start time."""

    parameters: dict[str, float]

    def __init__(self, scenario: Scenario, seed: int = 0, **parameters: float) -> None:
        super().__init__(seed)
        self._scenario = scenario
        self._parameters = self.parameters | parameters
        outage_bits = scenario.outage_rate_bps_hz * scenario.bits_per_unit_rate
        self._outage_share = outage_bits / scenario.message_bits
        self.reset()

    def reset(self) -> None:
        """Forget the last episode."""
        self._action: Array = np.zeros(0, int)

    def _read(self, observations: Array) -> tuple[Array, Array, Array]:
        """Return the share of the load left, the time left, and whether a message has just come."""
        deadline_ms = self._scenario.deadline_ms
        load, left_ms = observations[..., -2], np.rint(observations[..., -1] * deadline_ms)
        if self._action.shape != load.shape:
            self._action, self._start_ms = np.zeros((2, *load.shape), int)
            self._begin_episode(load)
            self._draw_turn(np.ones(load.shape, bool))
        return load, left_ms, (left_ms == deadline_ms) & (load > 0)

    def _begin_episode(self, load: Array) -> None:
        raise NotImplementedError

    def _assess(self, rate: Array, load: Array, left_ms: Array) -> tuple[Array, Array]:
        """Whether this progress in a subframe shows an outage, and whether it is too slow."""
        relayed = self._action // self._scenario.num_power_levels % 2
        is_slow = (rate * left_ms < self._parameters["pace"] * load) | (
            rate < self._parameters["least_rate"]
        )
        return rate * (1 + relayed) <= self._outage_share, is_slow

    def _chance(self, parameter: str) -> Array:
        return self._rng.random(self._action.shape, np.float32) < self._parameters[parameter]

    def _draw_turn(self, who: Array) -> None:
        self._draw_action(self._action, who)
        latest_ms = min(self._parameters["spread"], 0.9) * self._scenario.deadline_ms
        self._start_ms[who] = self._rng.random(np.count_nonzero(who)) * latest_ms

    def _draw_action(self, actions: Array, who: Array) -> None:
        scenario, parameters = self._scenario, self._parameters
        band, place, mode = self._rng.random((3, np.count_nonzero(who)))
        ivues, top = scenario.num_ivues, scenario.num_power_levels - 1
        shares = (band < parameters["ivue_rbs"]) | (ivues == scenario.num_rbs)
        rb = np.where(shares, place * ivues, ivues + place * (scenario.num_rbs - ivues)).astype(int)
        level = np.ceil(
            np.where(shares, parameters["ivue_power"], parameters["power"]).clip(max=1) * top
        )
        relays = ~shares & (mode < parameters["relaying"])
        actions[who] = encode_action(scenario, rb, relays.astype(int), level)


class Blind(_OwnDraws):
    """A rule that sends on a random RB, from a random start time.

    A pair that falls behind moves to another RB or gives up. It remembers its own draws, and
    nothing that it has observed.
    """

    name = "blind"
    parameters = _SHARED_PARAMETERS | {
        "redrawing": 0.5,  # A new message gets a new RB and start time with this chance.
        "restlessness": 0.3,  # In each subframe, the spare RB is drawn anew with this chance.
    }

    def _begin_episode(self, load: Array) -> None:
        self._other_action = np.zeros(load.shape, int)
        self._tries, self._hops = np.zeros((2, *load.shape), bool)

    def __call__(self, observations: Array, masks: Array) -> Array:
        load, left_ms, is_new = self._read(observations)
        self._draw_turn(is_new & self._chance("redrawing"))
        self._draw_action(self._other_action, is_new | self._chance("restlessness"))
        np.copyto(self._tries, self._chance("sending"), where=is_new)
        np.copyto(self._hops, self._chance("hopping"), where=is_new)
        sent_ms = self._scenario.deadline_ms - left_ms - self._start_ms
        rate = (1 - load) / np.maximum(sent_ms, 1)
        in_outage, behind = (sent_ms > 0) & self._assess(rate, load, left_ms)
        sends = self._tries & (load > 0) & (sent_ms >= 0) & ~in_outage & (self._hops | ~behind)
        return as_played(self._scenario, np.where(behind, self._other_action, self._action) * sends)


class Retry(_OwnDraws):
    """A rule like `Blind` that keeps an RB for as long as it works.

    The fall of a pair's load tells it how well each subframe went.
    """

    name = "retry"
    parameters = _SHARED_PARAMETERS | {
        "letting_go": 0.3,  # After a failure, it draws a new RB and start time with this chance.
        "resting": 0.03,  # After a failure, it skips the next message with this chance.
    }

    def _begin_episode(self, load: Array) -> None:
        self._load = load.copy()
        self._trying, self._sent, self._failed = np.zeros((3, *load.shape), bool)

    def __call__(self, observations: Array, masks: Array) -> Array:
        load, left_ms, is_new = self._read(observations)
        rate, self._load = self._load - load, load.copy()
        goes_on = self._sent & ~is_new & (load > 0)
        in_outage, slow = goes_on & self._assess(rate, load, left_ms)
        hops = slow & ~in_outage & self._chance("hopping")
        self._draw_action(self._action, hops)
        self._failed |= (in_outage | slow) & ~hops

        failed = is_new & (self._failed | ~self._trying)
        self._draw_turn(failed & self._chance("letting_go"))
        tries = np.where(self._trying, ~(failed & self._chance("resting")), self._chance("sending"))
        np.copyto(self._trying, tries, where=is_new)
        self._failed &= ~is_new
        has_begun = self._scenario.deadline_ms - left_ms >= self._start_ms
        self._sent = self._trying & ~self._failed & (load > 0) & has_begun
        return as_played(self._scenario, self._action * self._sent)
