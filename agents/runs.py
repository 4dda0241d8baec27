"""Run folders: training that survives a kill, and loading what it learnt.

run.json says what is trained. checkpoint.safetensors holds the whole training state with the
curve, and is replaced in one step; weights.safetensors and curve.csv are copies out of it.
"""

import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import ENV_ID, Policy, Scenario
from cv2x_env.extras import needs_extra
from cv2x_env.files import (
    PARTIAL_SUFFIX,
    PathLike,
    read_versioned_json,
    write_atomically,
    write_csv,
)
from cv2x_env.settings import Settings
from cv2x_env.versions import versions

from .catalogue import learner_class
from .learner import Learner, Tensors, check_fit

with needs_extra("agents"):
    import filelock
    import safetensors
    import safetensors.torch
    import torch

FORMAT_VERSION = 1
RUN_FILE, CHECKPOINT_FILE, WEIGHTS_FILE = (
    "run.json",
    "checkpoint.safetensors",
    "weights.safetensors",
)
_LOCK_FILE = ".lock"
_CURVE_PREFIX = "curve."


@dataclass(frozen=True)
class Run:
    """What a run folder trains."""

    learner: str
    scenario: Scenario
    settings: Settings
    seed: int

    @classmethod
    def read(cls, folder: PathLike) -> Self:
        """Read a folder's run.json."""
        path = Path(folder) / RUN_FILE
        if not path.is_file():
            raise ValueError(f"{folder} is not a run folder: it has no {RUN_FILE}")
        stored = read_versioned_json(path, FORMAT_VERSION)
        try:
            settings = learner_class(stored["learner"]).settings_type(**stored["settings"])
            return cls(stored["learner"], Scenario(**stored["scenario"]), settings, stored["seed"])
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}") from None
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None

    def write(self, folder: Path) -> None:
        """Write a folder's run.json."""
        stored = {
            "format_version": FORMAT_VERSION,
            "environment": ENV_ID,
            "learner": self.learner,
            "seed": self.seed,
            "settings": self.settings.to_dict(),
            "scenario": self.scenario.to_dict(),
            "versions": versions(),
        }
        write_atomically(folder / RUN_FILE, json.dumps(stored, indent=1) + "\n")

    def flat(self) -> dict[str, Any]:
        """Every choice under its own name."""
        named = {"learner": self.learner, "seed": self.seed}
        return named | self.scenario.to_dict() | self.settings.to_dict()


def train(
    run: Run,
    folder: PathLike,
    *,
    resume: bool = False,
    checkpoint_period_s: float = 10.0,
    after_epoch: Callable[[Learner], object] = lambda _: None,
) -> Learner:
    """Train into a new folder, or with `resume` go on in an old one. Only `epochs` may differ."""
    folder = Path(folder)
    learner = learner_class(run.learner)(run.scenario, run.settings, run.seed)
    if resume:
        _check_same_run(Run.read(folder), run, folder)
    else:
        _check_unused(folder)
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK_FILE).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(f"another process is training in {folder}") from None
    with lock:
        if not resume:
            _check_unused(folder)  # another run may have come and gone since the first look
        elif (folder / CHECKPOINT_FILE).exists():
            _restore(learner, folder / CHECKPOINT_FILE)
        if learner.epoch > learner.settings.epochs:
            raise ValueError(f"{folder} has already trained for {learner.epoch} epochs")
        run.write(folder)
        saved_at = time.monotonic()
        while learner.epoch < learner.settings.epochs:
            learner.learn(1)
            if time.monotonic() - saved_at >= checkpoint_period_s:
                _save(learner, folder)
                saved_at = time.monotonic()
            after_epoch(learner)
        _save(learner, folder)
    return learner


@dataclass(frozen=True)
class StoredPolicy:
    """What a run folder has learnt."""

    folder: str
    run: Run
    weights: Tensors

    @classmethod
    def read(cls, folder: PathLike) -> Self:
        """Read a folder's description and weights."""
        return cls(str(folder), Run.read(folder), _read_tensors(Path(folder) / WEIGHTS_FILE))

    def build(self, scenario: Scenario | None = None) -> Policy:
        """The greedy policy, for the run's own scenario or another that it fits."""
        learner, scenario = learner_class(self.run.learner), scenario or self.run.scenario
        check_fit(self.folder, self.run.scenario, scenario, learner.shape_fields)
        try:
            return learner.policy_from(self.weights, scenario, self.run.settings)
        except (KeyError, RuntimeError):
            raise ValueError(f"the weights in {self.folder} do not match its {RUN_FILE}") from None


def _check_unused(folder: Path) -> None:
    # A kill before run.json is whole leaves only the lock and a half-written file.
    if any(path.name != _LOCK_FILE and path.suffix != PARTIAL_SUFFIX for path in folder.glob("*")):
        raise FileExistsError(f"{folder} is not empty: pass --resume to go on, or another --out")


def _check_same_run(stored: Run, wanted: Run, folder: Path) -> None:
    before = stored.flat()
    for name, value in wanted.flat().items():
        if name != "epochs" and before.get(name) != value:
            raise ValueError(f"cannot resume {folder}: its {name} is {before[name]}, not {value}")


def _save(learner: Learner, folder: Path) -> None:
    columns = {
        f"{_CURVE_PREFIX}{place:02}.{name}": torch.tensor(
            [row[name] for row in learner.curve],
            dtype=torch.int64 if isinstance(value, int) else torch.float64,
        )
        for place, (name, value) in enumerate(learner.curve[0].items())
    }
    _write_tensors(folder / CHECKPOINT_FILE, learner.training_state() | columns)
    _write_tensors(folder / WEIGHTS_FILE, learner.weights())
    rows = [{"epoch": epoch, **row} for epoch, row in enumerate(learner.curve, start=1)]
    write_csv(folder / "curve.csv", rows)


def _restore(learner: Learner, path: Path) -> None:
    state = _read_tensors(path)
    keys = sorted(key for key in state if key.startswith(_CURVE_PREFIX))
    columns = {key.split(".")[-1]: state[key].tolist() for key in keys}
    try:
        rows = zip(*columns.values(), strict=True)
        learner.restore(state, [dict(zip(columns, row, strict=True)) for row in rows])
    except (KeyError, RuntimeError, ValueError):
        raise ValueError(f"{path} does not hold the run that {RUN_FILE} describes") from None


def _write_tensors(path: Path, tensors: Tensors) -> None:
    metadata = {"format_version": str(FORMAT_VERSION)}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def _read_tensors(path: Path) -> Tensors:
    if not path.is_file():
        raise ValueError(f"{path} is missing: the run stopped before its first checkpoint")
    try:
        return safetensors.torch.load(path.read_bytes())
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from None
