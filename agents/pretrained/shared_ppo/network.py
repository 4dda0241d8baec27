"""The shared network, as it is trained."""

import torch
from torch import Tensor, nn

from cv2x_env import Scenario

from .history import OPTIONS, OWN_FEATURES, RB_FEATURES
from .policy import TABLE_GAIN

_WIDTH, _RB_WIDTH, _CODE = 64, 24, 2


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
        hidden = (self.own(overview) + TABLE_GAIN * self.turn_bias.index_select(0, turn)).relu_()
        heads = torch.addmm(
            self.heads.bias[:, None], self.heads.weight, self.deeper(hidden).relu_().T
        )
        code = TABLE_GAIN * self.timetable.index_select(0, turn).T.reshape(_CODE, rbs, rows)
        per_rb = self.per_rb.weight @ torch.cat([spectrum, code]).flatten(1)
        per_rb = (per_rb.view(_RB_WIDTH, rbs, rows) + heads[:_RB_WIDTH, None]).relu_()
        sending = (self.options.weight @ per_rb.flatten(1)).view(OPTIONS, rbs, rows) + code[0]
        sending = sending.transpose(0, 1) + self.barred
        logits = torch.cat([heads[-2:-1], sending.flatten(0, 1)])
        return logits.log_softmax(dim=0), heads[-1]

    def success_logit(self, own: Tensor, turn: Tensor) -> Tensor:
        """The log-odds that a pair which has just sent goes on to satisfy its message."""
        code = TABLE_GAIN * self.success_turn.index_select(0, turn)
        return self.success(torch.cat([own, code], dim=1))[:, 0]
