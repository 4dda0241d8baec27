"""The shared network, and the policy that runs it on each pair's own senses."""

import numpy as np
import torch
from torch import Tensor, nn

from cv2x_env import Scenario

from ..support.arrays import Array
from .senses import OPTIONS, OWN_FEATURES, RB_FEATURES, Senses, choice_actions

_WIDTH, _RB_WIDTH, _CODE = 64, 24, 2
# Adam moves every weight at about one speed; tables that each row sees rarely must move faster.
_TABLE_GAIN = 4.0


class Network(nn.Module):
    """Scores every RB with the same small layer, given the pair's own situation.

    The only thing that tells RBs apart, besides what is sensed on them, is a learnt timetable: a
    few numbers for each (pair index, time left, RB).
    """

    def __init__(self, scenario: Scenario, seed: int = 0) -> None:
        super().__init__()
        turns, rbs = scenario.num_pairs * scenario.deadline_ms, scenario.num_rbs
        generator = torch.Generator().manual_seed(seed)

        def linear(inputs: int, outputs: int, bias: bool = True) -> nn.Linear:
            """nn.Linear's own start, but without the global generator."""
            layer = nn.utils.skip_init(nn.Linear, inputs, outputs, bias)
            for weights in layer.parameters():
                nn.init.uniform_(weights, -(inputs**-0.5), inputs**-0.5, generator)
            return layer

        self.own = linear(OWN_FEATURES + 2 * rbs, _WIDTH)
        self.deeper = linear(_WIDTH, _WIDTH)
        self.heads = linear(_WIDTH, _RB_WIDTH + 2)  # context for the RBs, silence, value
        self.per_rb = linear(RB_FEATURES + _CODE, _RB_WIDTH, bias=False)
        self.options = linear(_RB_WIDTH, OPTIONS, bias=False)
        self.success = nn.Sequential(linear(OWN_FEATURES + 8, 48), nn.ReLU(), linear(48, 1))
        self.turn_bias = nn.Parameter(torch.zeros(turns, _WIDTH))
        self.timetable = nn.Parameter(torch.zeros(turns, _CODE * rbs))
        self.success_turn = nn.Parameter(torch.zeros(turns, 8))
        barred = torch.zeros(rbs, OPTIONS, 1)
        barred[: scenario.num_ivues, -1] = -1e4  # V2I mode on an I-VUE's RB
        self.barred: Tensor
        self.register_buffer("barred", barred, persistent=False)

    def forward(self, own: Tensor, spectrum: Tensor, turn: Tensor) -> tuple[Tensor, Tensor]:
        """Log-probabilities (choices, rows) and values (rows,). Rows come last, for speed."""
        _, rbs, rows = spectrum.shape
        overview = torch.cat([own, spectrum[1].T, spectrum[4].T], dim=1)
        hidden = (self.own(overview) + _TABLE_GAIN * self.turn_bias.index_select(0, turn)).relu_()
        heads = torch.addmm(
            self.heads.bias[:, None], self.heads.weight, self.deeper(hidden).relu_().T
        )
        code = _TABLE_GAIN * self.timetable.index_select(0, turn).T.reshape(_CODE, rbs, rows)
        per_rb = self.per_rb.weight @ torch.cat([spectrum, code]).flatten(1)
        per_rb = (per_rb.view(_RB_WIDTH, rbs, rows) + heads[:_RB_WIDTH, None]).relu_()
        sending = (self.options.weight @ per_rb.flatten(1)).view(OPTIONS, rbs, rows) + code[0]
        sending = sending.transpose(0, 1) + self.barred
        logits = torch.cat([heads[-2:-1], sending.flatten(0, 1)])
        return logits.log_softmax(dim=0), heads[-1]

    def success_logit(self, own: Tensor, turn: Tensor) -> Tensor:
        """The log-odds that a pair which has just sent goes on to satisfy its message."""
        code = _TABLE_GAIN * self.success_turn.index_select(0, turn)
        return self.success(torch.cat([own, code], dim=1))[:, 0]


class SharedPolicy:
    """Each pair acts on its own observations and index alone, and takes its likeliest choice."""

    name = "shared-ppo"

    def __init__(self, scenario: Scenario, network: Network) -> None:
        self._network, self._senses = network, Senses(scenario)
        self._actions = choice_actions(scenario)

    def reset(self) -> None:
        """Forget the last episode."""
        self._senses.reset()

    @torch.no_grad()
    def __call__(self, observations: Array, masks: Array) -> Array:
        senses = self._senses
        senses.observe(observations)
        # Every row is run, live or not: even a pair's rounding must not depend on the others.
        rows = np.arange(len(senses.live))
        inputs = (senses.own(rows), senses.spectrum(rows), senses.turn)
        log_probability = self._network(*map(torch.from_numpy, inputs))[0].numpy()
        # Sending is spread over many choices, so silence must beat them all together.
        sends = senses.live & (log_probability[0] < np.log(0.5))
        choices = (1 + log_probability[1:].argmax(axis=0)) * sends
        senses.remember(choices)
        return self._actions[choices].reshape(masks.shape[:2])
