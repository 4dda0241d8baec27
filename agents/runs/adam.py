"""torch's fused Adam, through its functional form.

Making a `torch.optim.Adam` imports torch's compiler, which takes over a second. For networks as
small as ours, its bookkeeping in each step also takes longer than the arithmetic.
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.optim.adam import adam

from .learner import Tensors

_MOMENTS = ("exp_avg", "exp_avg_sq", "step")


class Adam:
    """Adam with its usual decay rates. Each parameter counts its own steps."""

    def __init__(self, parameters: Iterable[Tensor], epsilon: float = 1e-8) -> None:
        self.parameters = list(parameters)
        self._epsilon = epsilon
        self._moments = [
            (torch.zeros_like(x), torch.zeros_like(x), torch.zeros(())) for x in self.parameters
        ]

    def step(self, learning_rate: float) -> None:
        """Move each parameter down its `grad`. One that has none takes no step."""
        rows = (
            (x, x.grad, *moments)
            for x, moments in zip(self.parameters, self._moments, strict=True)
            if x.grad is not None
        )
        weights, gradients, means, squares, steps = map(list, zip(*rows, strict=True))
        adam(
            *(weights, gradients, means, squares, [], steps),
            fused=True,
            amsgrad=False,
            beta1=0.9,
            beta2=0.999,
            lr=learning_rate,
            weight_decay=0,
            eps=self._epsilon,
            maximize=False,
        )

    def state(self) -> Tensors:
        """List the moments and step counts, to be read or filled in place."""
        return {
            f"adam.{index}.{name}": values
            for index, moments in enumerate(self._moments)
            for name, values in zip(_MOMENTS, moments, strict=True)
        }

    def restore(self, state: Tensors) -> None:
        """Undo `state`. A parameter that had taken no step may be missing."""
        for name, values in self.state().items():
            values.copy_(state.get(name, values))
