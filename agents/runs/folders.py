"""Run folders: training that survives a kill, and loading what it learnt.

run.json says what is trained. checkpoint.safetensors holds the whole training state with the
curve, and is replaced in one step; weights.safetensors and curve.csv are copies out of it.
"""

import dataclasses
import json
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import (
    PARTIAL_SUFFIX,
    PathLike,
    read_text,
    read_versioned_json,
    write_atomically,
    write_csv,
)
from cv2x_env.core.parts import AbsentPart, PartError
from cv2x_env.core.registry import get_world
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import Settings, checked_value
from cv2x_env.core.simulator import SimulatorProxy
from cv2x_env.core.versions import versions
from cv2x_env.envs.saved_state import Saved, load_state, save_state
from cv2x_env.interfaces.simulator import RAW, checked_interface

from ..catalogue import LEARNER_PARTS, learner_class
from .interrupts import deferred_interrupts
from .learner import Learner, Tensors, Trained, check_fit
from .provenance import input_digests

with needs_extra("agents"):
    import filelock
    import safetensors
    import safetensors.torch
    import torch

FORMAT_VERSION = 3  # 3 names the interface and the input files, and holds the wrappers' state
RUN_FILE, CHECKPOINT_FILE, WEIGHTS_FILE = (
    "run.json",
    "checkpoint.safetensors",
    "weights.safetensors",
)
CURVE_FILE, _LOCK_FILE = "curve.csv", ".lock"
_CURVE_PREFIX = "curve."
_ENV_KEY, _WRAPPERS_KEY = "env_state", "wrapper_state"  # JSON, as bytes
_MAX_CURVE_BYTES = 1 << 30


@dataclass(frozen=True)
class Run:
    """What a run folder trains.

    Attributes:
        learner: A name from `cv2x list`, or `module:Class`.
        scenario: The settings. Give a `BatchEnv` to train in its interface and wrappers.
        settings: The learner's.
        seed: Numbers the run.
        wrappers: Their class names, filled in from that `BatchEnv`, as the rest are.
        needs_wrappers: Those that the policy cannot do without.
        env: That `BatchEnv`.
        interface: Its interface.
    """

    learner: str
    scenario: Any
    settings: Settings
    seed: int
    wrappers: tuple[str, ...] = ()  # by name, as are those that the policy needs
    needs_wrappers: tuple[str, ...] = ()
    env: BatchEnv | None = dataclasses.field(default=None, compare=False)
    interface: str = RAW

    def __post_init__(self) -> None:
        if isinstance(env := self.scenario, BatchEnv):
            names = tuple(type(wrapper).__name__ for wrapper in env.wrappers())
            vars(self).update(scenario=env.scenario, env=env, wrappers=names)
            vars(self).update(needs_wrappers=env.needed_wrappers(), interface=env.interface)

    @classmethod
    def read(cls, folder: PathLike, **parts: Any) -> Self:
        """Read a folder's run.json. Any of the user's own parts that it names must be passed."""
        path = Path(folder) / RUN_FILE
        if not path.is_file():
            raise ValueError(f"{folder} is not a run folder: it has no {RUN_FILE}")
        stored = read_versioned_json(path, FORMAT_VERSION)
        try:
            kind, values = _owner(stored["learner"]).settings_type, stored["scenario"]
            passed = {k: part for k, part in parts.items() if isinstance(values.get(k), dict)}
            scenario = get_world(stored.get("environment")).settings(**values | passed)
            own = {
                key: parts.get(key) or AbsentPart(key, value["part"])
                for key, value in stored["settings"].items()
                if isinstance(value, dict) and "part" in value
            }
            settings = kind(**kind.earlier_defaults | stored["settings"] | own)
            if stored["format_version"] == 1 and hasattr(settings, "as_in_format_1"):
                settings = settings.as_in_format_1(scenario)
            wrappers, needed = (
                checked_value(k, stored.get(k, ()), tuple[str, ...])
                for k in ("wrappers", "needs_wrappers")
            )
            interface = checked_interface(stored.get("interface", RAW), scenario)
            return cls(
                stored["learner"],
                scenario,
                settings,
                stored["seed"],
                wrappers,
                needed,
                None,
                interface,
            )
        except PartError as error:
            raise PartError(f"{path}: {error}") from None
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it lacks {error}") from None
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None

    def write(self, folder: Path) -> None:
        """Write a folder's run.json."""
        stored = {
            "format_version": FORMAT_VERSION,
            "environment": self.scenario.definition.id,
            "learner": self.learner,
            "seed": self.seed,
            "settings": self.settings.to_dict(),
            "scenario": self.scenario.to_dict(),
            "input_files": input_digests(self.scenario),
            "interface": self.interface,
            "wrappers": self.wrappers,
            "needs_wrappers": self.needs_wrappers,
            "versions": versions(),
        }
        write_atomically(folder / RUN_FILE, json.dumps(stored, indent=1) + "\n")

    def flat(self) -> dict[str, Any]:
        """Every choice under its own name."""
        named = {"learner": self.learner, "seed": self.seed, "wrappers": list(self.wrappers)}
        named |= {"environment": self.scenario.definition.id, "interface": self.interface}
        return named | self.scenario.to_dict() | self.settings.to_dict()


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
        folder: Must be new or empty, unless `resume`.
        resume: Whether to go on from the folder's checkpoint. Only `epochs` may differ then.
        checkpoint_period_s: The time between checkpoints.
        after_epoch: Called with the learner after every epoch.

    Returns:
        The trained learner.

    Raises:
        FileExistsError: If the folder is in use.
        ValueError: If the folder holds another run, or is damaged.
    """
    folder = Path(folder)
    if run.wrappers and run.env is None:
        raise ValueError(
            f"{folder} trains in the wrapper {run.wrappers[0]!r}: pass the wrapped environment "
            "again, or on the command line --wrapper"
        )
    kind = learner_class(run.learner, run.scenario.definition.id)
    is_plain = run.env is None and run.interface == RAW
    source = (
        run.scenario if is_plain else run.env or BatchEnv(1, run.scenario, interface=run.interface)
    )
    learner = kind(source, run.settings, run.seed)
    if resume:
        _check_same_run(Run.read(folder, **run.scenario.parts()), run, folder)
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
        else:
            _resume(learner, folder)
        run.write(folder)
        saved_at, whole = time.monotonic(), False
        try:
            with deferred_interrupts() as raise_if_interrupted:
                while learner.epoch < learner.settings.epochs:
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
            if whole:  # a second Ctrl-C does not wait for that
                _save(learner, folder)
            raise KeyboardInterrupt(
                f"{folder} has its last checkpoint; go on with --resume"
            ) from None
    return learner


@dataclass(frozen=True)
class StoredPolicy:
    """What a run folder has learnt.

    Attributes:
        folder: Its path.
        run: What was trained.
        weights: Tensors by name.
        training_steps: From its curve.
        bytes_uploaded: From its curve, if it has that column.
    """

    folder: str
    run: Run
    weights: Tensors
    training_steps: int | None = None
    bytes_uploaded: int | None = None

    @classmethod
    def read(cls, folder: PathLike, **parts: Any) -> Self:
        """Read a run folder. No code is imported or unpickled.

        Args:
            folder: Its path.
            **parts: Your own functions that it names, such as `path_loss` or `cluster`.

        Returns:
            Its description and weights.

        Raises:
            ValueError: If it is damaged, or a part is missing.
        """
        run, weights = Run.read(folder, **parts), _read_tensors(Path(folder) / WEIGHTS_FILE)
        counts = (_last_of_curve(Path(folder), name) for name in ("steps", "bytes_uploaded"))
        return cls(str(folder), run, weights, *counts).with_parts(
            **{name: part for name, part in parts.items() if name in LEARNER_PARTS}
        )

    def with_parts(self, **parts: object) -> Self:
        """With the user's functions that its learner's settings name."""
        for name in parts.keys() - self.run.settings.parts():
            warn(f"{name} has no effect on {self.folder}, which was not trained with one")
        used = {name: parts[name] for name in parts.keys() & self.run.settings.parts()}
        run = dataclasses.replace(self.run, settings=self.run.settings.replace(**used))
        return dataclasses.replace(self, run=run)

    def build(
        self,
        scenario: WorldSettings | None = None,
        policy_from: Callable[..., Policy] | None = None,
    ) -> Policy:
        """Build the policy.

        Args:
            scenario: The one to act in. By default that of the training.
            policy_from: In place of the learner's own method of that name.

        Returns:
            A `Policy`.

        Raises:
            ValueError: If the weights do not fit the scenario.
        """
        learner, scenario = _owner(self.run.learner), scenario or self.run.scenario
        trained = self.run.scenario
        fields = () if learner.fits_any_size else (*trained.shape_fields, *learner.shape_fields)
        check_fit(self.folder, trained, scenario, fields)
        weights = dict(self.weights)
        try:
            wrapper_state = _as_json(weights.pop(_WRAPPERS_KEY)) if _WRAPPERS_KEY in weights else {}
            policy: Any = (policy_from or learner.policy_from)(weights, scenario, self.run.settings)
        except (AttributeError, KeyError, RuntimeError, json.JSONDecodeError):
            raise ValueError(f"the weights in {self.folder} do not match its {RUN_FILE}") from None
        policy.needs_wrappers = self.run.needs_wrappers
        policy.training_steps = getattr(policy, "training_steps", None) or self.training_steps
        policy.bytes_uploaded = self.bytes_uploaded
        policy.interface, policy.wrapper_state = self.run.interface, wrapper_state
        return policy


def write_weights(run: Run, weights: Tensors, wrapper_state: Saved, folder: Path) -> None:
    """Write a new run folder for what was trained elsewhere."""
    _check_unused(folder)
    _write_tensors(folder / WEIGHTS_FILE, weights | {_WRAPPERS_KEY: _as_tensor(wrapper_state)})
    run.write(folder)


def _owner(name: str) -> type[Trained]:
    from .torch_policy import TorchPolicy  # which builds on this module

    return TorchPolicy if name == TorchPolicy.name else learner_class(name)


def _check_unused(folder: Path) -> None:
    # A kill before run.json is whole leaves only the lock and a half-written file.
    if any(path.name != _LOCK_FILE and path.suffix != PARTIAL_SUFFIX for path in folder.glob("*")):
        raise FileExistsError(f"{folder} is not empty: pass --resume to go on, or another --out")


def _resume(learner: Learner, folder: Path) -> None:
    """Restore the checkpoint, unless going on from there would replace more training by less."""
    if (folder / CHECKPOINT_FILE).exists():
        _restore(learner, folder / CHECKPOINT_FILE)
    elif (folder / WEIGHTS_FILE).exists() or (folder / CURVE_FILE).exists():
        raise ValueError(
            f"cannot resume {folder}: {CHECKPOINT_FILE} is missing, and starting again would "
            "replace what it has learnt; train into another --out"
        )
    trained = max(learner.epoch, _last_of_curve(folder, "epoch") or 0)
    if trained > learner.settings.epochs:
        raise ValueError(f"{folder} has already trained for {trained} epochs")
    if trained > learner.epoch:
        raise ValueError(
            f"cannot resume {folder}: {CHECKPOINT_FILE} is of epoch {learner.epoch}, and the "
            f"weights of epoch {trained}; move {WEIGHTS_FILE} and {CURVE_FILE} away to go on "
            "from the former"
        )


def _last_of_curve(folder: Path, column: str) -> int | None:
    """The count that a column of a folder's curve has reached, if it can be read."""
    try:
        lines = read_text(folder / CURVE_FILE, _MAX_CURVE_BYTES).strip().splitlines()
        return int(lines[-1].split(",")[lines[0].split(",").index(column)])
    except (OSError, ValueError, IndexError):
        return None


def _check_same_run(stored: Run, wanted: Run, folder: Path) -> None:
    before, files = stored.flat(), read_versioned_json(folder / RUN_FILE, FORMAT_VERSION)
    for name, value in wanted.flat().items():
        if name != "epochs" and before.get(name) != value:
            raise ValueError(
                f"cannot resume {folder}: its {name} is {before.get(name)}, not {value}"
            )
    for name, value in input_digests(wanted.scenario).items():
        if files.get("input_files", {}).get(name, value) != value:
            raise ValueError(f"cannot resume {folder}: the content of its {name} has changed")


def _save(learner: Learner, folder: Path) -> None:
    columns = {
        f"{_CURVE_PREFIX}{place:02}.{name}": torch.tensor(
            [row[name] for row in learner.curve],
            dtype=torch.int64 if isinstance(value, int) else torch.float64,
        )
        for place, (name, value) in enumerate(learner.curve[0].items())
    }
    state, weights = learner.training_state() | columns, learner.weights()
    if stateful := _stateful_parts(learner.env):
        state[_ENV_KEY] = _as_tensor(save_state(stateful))
    if learner.env.wrappers():
        weights[_WRAPPERS_KEY] = _as_tensor(learner.wrapper_state())
    _write_tensors(folder / CHECKPOINT_FILE, state)
    _write_tensors(folder / WEIGHTS_FILE, weights)
    rows = [{"epoch": epoch, **row} for epoch, row in enumerate(learner.curve, start=1)]
    write_csv(folder / CURVE_FILE, rows)


def _restore(learner: Learner, path: Path) -> None:
    state = _read_tensors(path)
    keys = sorted(key for key in state if key.startswith(_CURVE_PREFIX))
    columns = {key.split(".")[-1]: state[key].tolist() for key in keys}
    try:
        rows = zip(*columns.values(), strict=True)
        learner.restore(state, [dict(zip(columns, row, strict=True)) for row in rows])
        if _ENV_KEY in state:
            load_state(_stateful_parts(learner.env), _as_json(state[_ENV_KEY]))
    except (KeyError, RuntimeError, TypeError, ValueError):
        raise ValueError(f"{path} does not hold the run that {RUN_FILE} describes") from None
    if _ENV_KEY not in state and learner.env.wrappers():
        warn(f"{path} holds no state of the wrappers, so whatever they had learnt is lost")


def _stateful_parts(env: BatchEnv) -> list[object]:
    """All whose state a learner's own replay of its world cannot bring back."""
    objects: list[object] = [*env.wrappers(), *env.scenario.parts().values()]
    if not objects and env.interface == RAW:
        return []
    simulator: object = env.simulator
    while isinstance(simulator, SimulatorProxy):
        objects.append(simulator)
        simulator = simulator.inner
    return [*objects, simulator]


def _as_tensor(saved: Saved) -> torch.Tensor:
    return torch.frombuffer(bytearray(json.dumps(saved).encode()), dtype=torch.uint8)


def _as_json(tensor: torch.Tensor) -> Saved:
    return json.loads(tensor.numpy().tobytes())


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
