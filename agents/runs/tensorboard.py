"""A learner's curve as TensorBoard scalars."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from cv2x_env.core.extras import needs_extra

from .learner import Learner

FOLDER = "tensorboard"


@contextmanager
def curve_logger(folder: Path, required: bool = False) -> Iterator[Callable[[Learner], None]]:
    """Yield a function that logs a learner's last epoch.

    If TensorBoard is not installed, that function does nothing. With `required`, an error is raised
    instead.
    """
    if not required and importlib.util.find_spec("tensorboard") is None:
        yield lambda _: None
        return
    with needs_extra("tensorboard"):
        import tensorboard  # noqa: F401 (torch's own error would not name it)
        from torch.utils.tensorboard import SummaryWriter

    writers: list[SummaryWriter] = []

    def log(learner: Learner) -> None:
        row = dict(learner.curve[-1])
        steps = int(row.pop("steps"))
        if not writers:
            # The writer is made late, because only now has this run locked the folder.
            # `purge_step` discards what a killed run logged from this step on.
            writers.append(SummaryWriter(folder / FOLDER, purge_step=steps))
        for name, value in row.items():
            if not math.isnan(value):
                writers[0].add_scalar(f"train/{name}", value, steps)

    try:
        yield log
    finally:
        for writer in writers:
            writer.close()
