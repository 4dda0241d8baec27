"""Helpers for the named tensors of which weights and checkpoints consist."""

import contextlib
from collections.abc import Iterator, Mapping

from cv2x_env.core.extras import needs_extra

with needs_extra("agents"):
    import torch

Tensors = dict[str, torch.Tensor]


@contextlib.contextmanager
def seeded_torch(seed: int) -> Iterator[None]:
    """Seed torch's own draws within the block, and leave those outside it as they were."""
    with torch.random.fork_rng(devices=()):
        torch.default_generator.manual_seed(seed)
        yield


def check_finite(problem: str, tensors: Tensors, refuses_infinity: bool) -> None:
    """Raise a ValueError that starts with `problem` if any value is NaN.

    Infinities are refused only on request, since a user's network may hold them, as in a mask.
    """
    for name, values in tensors.items():
        if (~values.isfinite() if refuses_infinity else values.isnan()).any():
            raise ValueError(f"{problem}: {name} is not finite")


def with_prefix(prefix: str, tensors: Mapping[str, torch.Tensor]) -> Tensors:
    """Copy tensors under longer names, so that several groups can share a checkpoint."""
    return {f"{prefix}.{name}": values.clone() for name, values in tensors.items()}


def without_prefix(prefix: str, state: Tensors) -> Tensors:
    """Undo `with_prefix`. Other names in `state` are left out."""
    start = f"{prefix}."
    return {n.removeprefix(start): x.clone() for n, x in state.items() if n.startswith(start)}


def adam_state(optimizer: torch.optim.Optimizer) -> Tensors:
    """Return an optimizer's moments and step counts, under flat names."""
    return {
        f"adam.{index}.{name}": value
        for index, moments in optimizer.state_dict()["state"].items()
        for name, value in moments.items()
    }


def restore_adam(optimizer: torch.optim.Optimizer, state: Tensors) -> None:
    """Load what `adam_state` returned into an optimizer. Other names in `state` are ignored."""
    moments: dict[int, Tensors] = {}
    for key, value in without_prefix("adam", state).items():
        index, name = key.split(".")
        moments.setdefault(int(index), {})[name] = value
    optimizer.load_state_dict({**optimizer.state_dict(), "state": moments})
