"""What one pair makes of its own observations and its own past actions.

Arrays have a row for each pair of each copy, and no row is ever computed from another.
"""

import numpy as np

from cv2x_env import Scenario, decode_observation, encode_action

from ...baselines.arrays import FADING_LOSS, Array

OWN_FEATURES, RB_FEATURES = 11, 8
SENT_FEATURE = 8  # This own feature says whether the pair has just sent.
# A choice is 0 for silence, or 1 + rb * OPTIONS + option.
# The options are V2V mode at full power, V2V mode at the least power, and V2I mode at full power.
OPTIONS = 3
RELAY_OPTION = 2
_BITS_PER_DB = np.float32(np.log2(10) / 10)
_SCALE_BITS = 8  # Levels are in bits (octaves) above the noise, divided by this.


def choice_actions(scenario: Scenario) -> Array:
    """The environment's action for each choice."""
    top = scenario.num_power_levels - 1
    sending = encode_action(
        scenario, np.arange(scenario.num_rbs)[:, None], [0, 0, 1], [top, 1, top]
    )
    return np.append(0, sending)


class History:
    """The pairs' memory of the current message, and the network's input that follows from it."""

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._load: Array | None = None

    def reset(self) -> None:
        """Forget everything."""
        self._load = None

    def observe(self, observations: Array) -> None:
        """Take in the observations (copies, pairs, 3F + 4) of a new subframe."""
        scenario = self._scenario
        seen = decode_observation(scenario, observations.reshape(-1, observations.shape[-1]))
        self.load_bits = seen.load_bits
        load = seen.load_bits / scenario.bits_per_unit_rate
        heard = np.stack([seen.interference_dbm, seen.base_station_power_dbm])
        heard = (heard - scenario.noise_dbm) * (_BITS_PER_DB / _SCALE_BITS)
        if self._load is None or self._load.shape != load.shape:
            self._load, self._choice = load, np.zeros(len(load), int)
            self._spoiled, self._usual, self._heard = np.zeros(len(load), bool), heard, heard
        goes_on = seen.time_left_ms < scenario.deadline_ms
        self._choice = self._choice * goes_on
        self._relayed = (self._choice > 0) & ((self._choice - 1) % OPTIONS == RELAY_OPTION)
        self._progress = (self._load - load) * goes_on
        # The fall of the load shows the last rate, and so whether that subframe was in outage.
        in_outage = self._progress * (1 + self._relayed) <= np.log2(1 + scenario.outage_threshold)
        self._spoiled = goes_on & (self._spoiled | (in_outage & (self._choice > 0) & (load > 0)))
        # This is a running mean of the subframes before the last.
        self._usual = np.where(goes_on[:, None], (self._usual + self._heard) / 2, heard)
        self._heard, self._load, self._neighbours = heard, load, seen.neighbours
        budget_db = 10 * np.log10(FADING_LOSS * scenario.power_levels_mw[-1] / scenario.noise_mw)
        gains_db = np.stack([seen.own_gain_db, seen.base_station_gain_db])
        self._snr = (gains_db + np.float32(budget_db)) * (_BITS_PER_DB / _SCALE_BITS)
        self._time_left = seen.time_left_ms
        index = np.arange(len(load)) % scenario.num_pairs
        self.turn = index * scenario.deadline_ms + np.maximum(seen.time_left_ms - 1, 0)
        self.live = (load > 0) & ~self._spoiled  # A live message can still be satisfied.

    def remember(self, choices: Array) -> None:
        """Note what each pair chose in this subframe."""
        self._choice = choices

    def inputs(self, rows: Array) -> tuple[Array, Array, Array]:
        """Return the network's three inputs for these rows."""
        return self.own(rows), self._spectrum(rows), self.turn[rows]

    def own(self, rows: Array, extra_rate: Array | None = None) -> Array:
        """Features (rows, OWN_FEATURES), optionally as if the last rate had been higher."""
        scenario = self._scenario
        assert self._load is not None
        load, progress, choice = self._load[rows], self._progress[rows], self._choice[rows]
        if extra_rate is not None:
            load, progress = load - extra_rate, progress + extra_rate
        direct, uplink = self._snr[:, rows]
        features = (
            direct - 1.5,
            uplink - 2,
            load * (2 * scenario.bits_per_unit_rate / scenario.message_bits) - 1,
            self._time_left[rows] * (2 / scenario.deadline_ms) - 1,
            # The pair would need this many subframes alone on an RB, in each mode.
            np.minimum(load / (_SCALE_BITS * direct.clip(0.01)), 8) / 2 - 2,
            np.minimum(load / (_SCALE_BITS * uplink.clip(0.01) / 2), 8) / 2 - 2,
            progress / _SCALE_BITS,
            np.minimum(load / np.maximum(progress, 0.01), 6) / 3 - 2,
            choice > 0,
            self._relayed[rows],
            (choice > 0) & (choice <= scenario.num_ivues * OPTIONS),
        )
        return np.stack(features, axis=1, dtype=np.float32)

    def _spectrum(self, rows: Array) -> Array:
        """Return the features of each RB, as an array (RB_FEATURES, RBs, rows)."""
        scenario = self._scenario
        rbs = np.arange(scenario.num_rbs)[:, None]
        out = np.empty((RB_FEATURES, scenario.num_rbs, len(rows)), np.float32)
        out[0:2] = self._heard[:, rows].swapaxes(1, 2)
        out[2:4] = self._usual[:, rows].swapaxes(1, 2)
        out[4] = self._snr[0, rows] - out[0] - 1  # This is the direct link's SINR.
        out[5] = self._neighbours[rows].T > 0
        out[6] = rbs < scenario.num_ivues
        out[7] = rbs == (self._choice[rows] - 1) // OPTIONS
        return out
