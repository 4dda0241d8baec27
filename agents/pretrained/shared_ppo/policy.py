"""The shared network, and the policy that runs it in NumPy on each pair's own history."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cv2x_env import Scenario

from ...baselines.arrays import Array
from ..acting import Shapes, fitting_weights
from .history import OPTIONS, OWN_FEATURES, RB_FEATURES, History, choice_actions

# Adam moves every weight at about one speed; tables that each row sees rarely must move faster.
TABLE_GAIN = 4.0
BARRED_LOGIT = -1e4
_WIDTH, _RB_WIDTH, _CODE = 64, 24, 2
_SUCCESS_WIDTH, _SUCCESS_CODE = 48, 8


def weight_shapes(scenario: Scenario) -> Shapes:
    """Return the shape of each array of weights, in the order of a checkpoint's optimiser.

    The arrays whose names begin with `success` are used only in training.
    """
    turns, rbs = scenario.num_pairs * scenario.deadline_ms, scenario.num_rbs
    return {
        "turn_bias": (turns, _WIDTH),
        "timetable": (turns, _CODE * rbs),
        "success_turn": (turns, _SUCCESS_CODE),
        **_layer_shapes("own", OWN_FEATURES + 2 * rbs, _WIDTH),
        **_layer_shapes("deeper", _WIDTH, _WIDTH),
        # The heads give a context for the RBs, the logit of silence, and the value.
        **_layer_shapes("heads", _WIDTH, _RB_WIDTH + 2),
        "per_rb.weight": (_RB_WIDTH, RB_FEATURES + _CODE),
        "options.weight": (OPTIONS, _RB_WIDTH),
        **_layer_shapes("success.0", OWN_FEATURES + _SUCCESS_CODE, _SUCCESS_WIDTH),
        **_layer_shapes("success.2", _SUCCESS_WIDTH, 1),
    }


def _layer_shapes(name: str, inputs: int, outputs: int) -> Shapes:
    return {f"{name}.weight": (outputs, inputs), f"{name}.bias": (outputs,)}


def layer(weights: Mapping[str, Any], name: str, inputs: Any) -> Any:
    """Apply the dense layer `name` to an array (inputs, rows)."""
    return weights[f"{name}.weight"] @ inputs + weights[f"{name}.bias"][:, None]


def logits_and_values(
    library: Any, weights: Mapping[str, Any], ivues: int, own: Any, spectrum: Any, turn: Any
) -> tuple[Any, Any]:
    """Return logits (choices, rows) and values (rows,). `library` is NumPy or torch.

    One small layer scores every RB, given the pair's own situation. The only thing that tells RBs
    apart, besides what is sensed on them, is a learnt timetable: a few numbers for each (pair
    index, time left, RB). Rows come last, for speed.
    """
    _, rbs, rows = spectrum.shape
    hidden = layer(weights, "own", library.vstack([own.T, spectrum[1], spectrum[4]]))
    hidden = (hidden + TABLE_GAIN * weights["turn_bias"][turn].T).clip(min=0)
    heads = layer(weights, "heads", layer(weights, "deeper", hidden).clip(min=0))
    code = TABLE_GAIN * weights["timetable"][turn].T.reshape(_CODE, rbs, rows)
    inputs = library.vstack([spectrum, code]).reshape(RB_FEATURES + _CODE, rbs * rows)
    per_rb = (weights["per_rb.weight"] @ inputs).reshape(_RB_WIDTH, rbs, rows)
    per_rb = (per_rb + heads[:-2, None]).clip(min=0).reshape(_RB_WIDTH, rbs * rows)
    sending = (weights["options.weight"] @ per_rb).reshape(OPTIONS, rbs, rows) + code[0]
    sending[-1, :ivues] = BARRED_LOGIT  # V2I mode is not allowed on an I-VUE's RB.
    sending = sending.swapaxes(0, 1).reshape(OPTIONS * rbs, rows)
    return library.vstack([heads[-2:-1], sending]), heads[-1]


class SharedPolicy:
    """Each pair acts on its own observations and index alone, and takes its likeliest choice."""

    name = "shared-ppo"

    def __init__(self, scenario: Scenario, weights: Mapping[str, Array]) -> None:
        self._weights = fitting_weights(weights, weight_shapes(scenario))
        self._history = History(scenario)
        self._actions, self._ivues = choice_actions(scenario), scenario.num_ivues

    def reset(self) -> None:
        """Forget the last episode."""
        self._history.reset()

    def __call__(self, observations: Array, masks: Array) -> Array:
        history = self._history
        history.observe(observations)
        # Every row is run, live or not: even a pair's rounding must not depend on the others.
        rows = np.arange(len(history.live))
        logits, _ = logits_and_values(np, self._weights, self._ivues, *history.inputs(rows))
        odds = np.exp(logits - logits.max(axis=0))
        # Sending is spread over many choices, so silence must beat them all together.
        sends = history.live & (odds[0] < odds[1:].sum(axis=0))
        choices = (1 + logits[1:].argmax(axis=0)) * sends
        history.remember(choices)
        return self._actions[choices].reshape(masks.shape[:2])
