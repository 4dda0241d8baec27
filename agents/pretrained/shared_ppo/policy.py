"""The trained network in NumPy, run on each pair's own history."""

from collections.abc import Mapping

import numpy as np

from cv2x_env import Scenario

from ...baselines.arrays import Array
from .history import OPTIONS, History, choice_actions

# Adam moves every weight at about one speed; tables that each row sees rarely must move faster.
TABLE_GAIN = 4.0


class SharedPolicy:
    """Each pair acts on its own observations and index alone, and takes its likeliest choice."""

    name = "shared-ppo"

    def __init__(self, scenario: Scenario, weights: Mapping[str, Array]) -> None:
        self._weights, self._history = weights, History(scenario)
        self._actions, self._ivues = choice_actions(scenario), scenario.num_ivues

    def reset(self) -> None:
        """Forget the last episode."""
        self._history.reset()

    def logits(self, own: Array, spectrum: Array, turn: Array) -> Array:
        """(choices, rows), as in `Network.forward`."""
        weights, (_, rbs, rows) = self._weights, spectrum.shape

        def layer(name: str, inputs: Array) -> Array:
            return weights[f"{name}.weight"] @ inputs + weights[f"{name}.bias"][:, None]

        hidden = layer("own", np.concatenate([own.T, spectrum[1], spectrum[4]]))
        hidden = np.maximum(hidden + TABLE_GAIN * weights["turn_bias"][turn].T, 0)
        heads = layer("heads", np.maximum(layer("deeper", hidden), 0))
        code = TABLE_GAIN * weights["timetable"][turn].T.reshape(-1, rbs, rows)
        per_rb = weights["per_rb.weight"] @ np.concatenate([spectrum, code]).reshape(-1, rbs * rows)
        per_rb = np.maximum(per_rb.reshape(-1, rbs, rows) + heads[:-2, None], 0)
        sending = weights["options.weight"] @ per_rb.reshape(-1, rbs * rows)
        sending = sending.reshape(OPTIONS, rbs, rows) + code[0]
        sending[-1, : self._ivues] = -np.inf  # V2I mode on an I-VUE's RB
        return np.concatenate([heads[-2:-1], sending.swapaxes(0, 1).reshape(-1, rows)])

    def __call__(self, observations: Array, masks: Array) -> Array:
        history = self._history
        history.observe(observations)
        # Every row is run, live or not: even a pair's rounding must not depend on the others.
        rows = np.arange(len(history.live))
        logits = self.logits(history.own(rows), history.spectrum(rows), history.turn)
        odds = np.exp(logits - logits.max(axis=0))
        # Sending is spread over many choices, so silence must beat them all together.
        sends = history.live & (odds[0] < odds[1:].sum(axis=0))
        choices = (1 + logits[1:].argmax(axis=0)) * sends
        history.remember(choices)
        return self._actions[choices].reshape(masks.shape[:2])
