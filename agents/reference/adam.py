"""torch's fused Adam, through its functional form.

Making a `torch.optim.Adam` imports torch's compiler, which takes over a second. For networks as
small as ours, its bookkeeping in each step also takes longer than the arithmetic.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam

_MOMENTS = ("exp_avg", "exp_avg_sq", "step")


class Adam:
    """Adam with its usual decay rates. Each parameter counts its own steps.

    Attributes:
        state: The moments and step counts, under their names in a checkpoint. They may be read or
            filled in place.
    """

    def __init__(self, parameters: Iterable[Tensor]) -> None:
        self.parameters = list(parameters)
        self.state = {
            f"adam.{index}.{name}": torch.zeros(() if name == "step" else parameter.shape)
            for index, parameter in enumerate(self.parameters)
            for name in _MOMENTS
        }

    def step(self, learning_rate: float) -> None:
        """Take one step against each parameter's `grad`. A parameter without one is skipped."""
        moved = {i: x for i, x in enumerate(self.parameters) if x.grad is not None}
        means, squares, steps = ([self.state[f"adam.{i}.{n}"] for i in moved] for n in _MOMENTS)
        adam(
            [*moved.values()],
            [x.grad for x in self.parameters if x.grad is not None],
            means,
            squares,
            [],
            steps,
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=0,
            eps=1e-5,
            maximize=False,
        )
