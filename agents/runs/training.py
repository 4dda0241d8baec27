"""Training into a run folder, with checkpoints that survive a kill."""

import time
from collections.abc import Callable
from pathlib import Path

from cv2x_env.benchmark.identity import run_digests
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import PathLike, write_csv
from cv2x_env.core.parts import PartError
from cv2x_env.envs.saved_state import load_state, save_state

from .files import (
    CHECKPOINT_FILE,
    CURVE_FILE,
    LOCK_FILE,
    RUN_FILE,
    WEIGHTS_FILE,
    WRAPPERS_KEY,
    as_json,
    as_tensor,
    check_same_start,
    check_unused,
    last_of_curve,
    read_tensors,
    write_tensors,
)
from .interrupts import deferred_interrupts
from .learner import Learner, is_ours
from .migrations import upgrade_checkpoint, upgrade_env_state
from .run import Run
from .tensors import check_finite

with needs_extra("agents"):
    import filelock
    import torch

# These name what a checkpoint holds beside the learner's own state.
_CURVE_PREFIX = "curve."
_ENV_KEY = "env_state"
_FIRST_KEY = "first_wrapper_state"


def train(
    run: Run,
    folder: PathLike,
    *,
    resume: bool = False,
    checkpoint_period_s: float = 10.0,
    after_epoch: Callable[[Learner], object] = lambda _: None,
) -> Learner:
    """Train into a run folder.

    Ctrl-C or SIGTERM ends the epoch, writes a checkpoint, and raises KeyboardInterrupt.

    Args:
        run: What to train.
        folder: The run folder. It must be new or empty, unless you resume.
        resume: Whether to go on from the folder's checkpoint. The run must then be the same as
            before. Only `epochs` may differ, and only if no schedule of the learner depends on it.
        checkpoint_period_s: The seconds between two checkpoints.
        after_epoch: A function that is called with the learner after every epoch.

    Returns:
        The trained learner.

    Raises:
        FileExistsError: If the folder is in use.
        ValueError: If the folder holds another run, or is damaged.
    """
    folder = Path(folder)
    learner, run = run.start()
    # State that cannot be saved is refused now, and not after the first epochs.
    save_state(_stateful_parts(learner))
    if resume:
        stored = Run.read(folder, **run.scenario.parts())
        _check_same_run(stored, run, folder)
    else:
        check_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / LOCK_FILE).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another process is training in {folder}") from None
    with lock:
        if not resume:
            check_unused(folder)  # Another run may have used the folder since the first check.
        else:
            _resume(learner, folder, stored.flat()["epochs"])
        run.write(folder)
        saved_at = time.monotonic()
        whole = False
        try:
            with deferred_interrupts() as raise_if_interrupted:
                while learner.epoch < learner.planned_epochs:
                    whole = False
                    learner.learn(1)
                    whole = True
                    if time.monotonic() - saved_at >= checkpoint_period_s:
                        _save(learner, folder)
                        saved_at = time.monotonic()
                    after_epoch(learner)
                    raise_if_interrupted()
                _save(learner, folder)
        except KeyboardInterrupt:
            if whole:  # A second Ctrl-C can stop in the middle of an epoch, where nothing is saved.
                _save(learner, folder)
            raise KeyboardInterrupt(
                f"{folder} has its last checkpoint; go on with --resume"
            ) from None
    return learner


def _resume(learner: Learner, folder: Path, planned_before: int) -> None:
    """Restore the checkpoint, unless going on from there would replace more training by less."""
    if (folder / CHECKPOINT_FILE).exists():
        _restore(learner, folder / CHECKPOINT_FILE)
    elif (folder / WEIGHTS_FILE).exists() or (folder / CURVE_FILE).exists():
        raise ValueError(
            f"cannot resume {folder}: {CHECKPOINT_FILE} is missing, and starting again would "
            "replace what it has learnt; train into another --out"
        )
    trained = max(learner.epoch, last_of_curve(folder, "epoch") or 0)
    if trained > learner.planned_epochs:
        raise ValueError(f"{folder} has already trained for {trained} epochs")
    if trained > learner.epoch:
        raise ValueError(
            f"cannot resume {folder}: {CHECKPOINT_FILE} is of epoch {learner.epoch}, and the "
            f"weights of epoch {trained}; move {WEIGHTS_FILE} and {CURVE_FILE} away to go on "
            "from the former"
        )
    schedule = learner.timed_by_epochs()
    if schedule and learner.epoch and planned_before != learner.planned_epochs:
        raise ValueError(
            f"cannot resume {folder} with epochs={learner.planned_epochs}: its epochs="
            f"{planned_before} set the pace of {schedule}. Keep that number, or train into "
            "another --out"
        )


def _check_same_run(stored: Run, wanted: Run, folder: Path) -> None:
    before = stored.flat()
    for name, value in wanted.flat().items():
        if name != "epochs" and before.get(name) != value:
            hint = "; pass the same again, as --wrapper on the command line" * (name == "wrappers")
            raise ValueError(
                f"cannot resume {folder}: its {name} is {before.get(name)}, not {value}{hint}"
            )
    for scenario, files in zip(wanted.scenarios, stored.input_files, strict=False):
        for name, value in run_digests(scenario).items():
            if files.get(name, value) != value:
                raise ValueError(f"cannot resume {folder}: the content of its {name} has changed")


def _stateful_parts(learner: Learner) -> list[object]:
    return [part for env in learner.training_envs() for part in env.stateful_parts()]


def _save(learner: Learner, folder: Path) -> None:
    columns = {
        f"{_CURVE_PREFIX}{place:02}.{name}": torch.tensor(
            [row[name] for row in learner.curve],
            dtype=torch.int64 if isinstance(value, int) else torch.float64,
        )
        for place, (name, value) in enumerate(learner.curve[0].items())
    }
    state = learner.training_state() | columns
    weights = learner.weights()
    if stateful := _stateful_parts(learner):
        state[_ENV_KEY] = as_tensor(save_state(stateful))
    if learner.env.wrappers():
        state[_FIRST_KEY] = as_tensor(learner.first_wrapper_state)
        weights[WRAPPERS_KEY] = as_tensor(learner.wrapper_state())
    write_tensors(folder / CHECKPOINT_FILE, state)
    write_tensors(folder / WEIGHTS_FILE, weights)
    rows = [{"epoch": epoch, **row} for epoch, row in enumerate(learner.curve, start=1)]
    write_csv(folder / CURVE_FILE, rows)


def _restore(learner: Learner, path: Path) -> None:
    state = read_tensors(path)
    keys = sorted(key for key in state if key.startswith(_CURVE_PREFIX))
    columns = {key.split(".")[-1]: state.pop(key).tolist() for key in keys}
    if is_ours(type(learner)):  # A user's learner may rightly keep a NaN in its state.
        check_finite(f"{path} is damaged", state, refuses_infinity=True)
    try:
        rows = zip(*columns.values(), strict=True)
        curve = [dict(zip(columns, row, strict=True)) for row in rows]
        state = upgrade_checkpoint(state, learner, curve[-1].get("bytes_uploaded", 0))
        learner.restore(state, curve)
        if _ENV_KEY in state:
            load_state(_stateful_parts(learner), upgrade_env_state(as_json(state[_ENV_KEY])))
        last = save_state(learner.env.wrappers())
        for name, first in (as_json(state[_FIRST_KEY]) if _FIRST_KEY in state else {}).items():
            check_same_start(name.split()[0], learner.first_wrapper_state[name], first, last[name])
    except PartError:
        raise
    except (LookupError, RuntimeError, TypeError, ValueError):
        raise ValueError(f"{path} does not hold the run that {RUN_FILE} describes") from None
    check_finite(f"{path} is damaged", learner.weights(), refuses_infinity=False)
    if _ENV_KEY not in state and any(learner.wrapper_state().values()):
        raise ValueError(
            f"cannot resume from {path}: its wrappers change in training, and it is of a format "
            "that does not hold their state"
        )
