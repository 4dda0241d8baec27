"""The files of a run folder.

run.json says what is trained. checkpoint.safetensors holds the whole training state with the
curve, and is replaced in one step; weights.safetensors and curve.csv are copies out of it.
"""

import json
from pathlib import Path

from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import PARTIAL_SUFFIX, read_text, write_atomically
from cv2x_env.core.parts import PartError
from cv2x_env.envs.saved_state import Saved

from .checksums import read_checked, with_checksum
from .tensors import Tensors

with needs_extra("agents"):
    import safetensors.torch
    import torch

FORMAT_VERSION = 5
RUN_FILE = "run.json"
CHECKPOINT_FILE = "checkpoint.safetensors"
WEIGHTS_FILE = "weights.safetensors"
CURVE_FILE = "curve.csv"
LOCK_FILE = ".lock"
WRAPPERS_KEY = "wrapper_state"  # The weights file holds the wrappers' state under this name.
_MAX_CURVE_BYTES = 1 << 30


def check_unused(folder: Path) -> None:
    """Raise FileExistsError unless a new run may be written here."""
    # A kill before run.json is whole leaves only the lock and a half-written file.
    if any(path.name != LOCK_FILE and path.suffix != PARTIAL_SUFFIX for path in folder.glob("*")):
        raise FileExistsError(f"{folder} is not empty: pass --resume to go on, or another --out")


def check_same_start(owner: str, now: Saved, first: Saved, last: Saved) -> None:
    """Refuse to resume if an argument was edited, since the stored state would override it.

    Args:
        owner: The name of a wrapper or a strategy.
        now: The owner's attributes, as the user has given it now.
        first: Its attributes when the run began.
        last: Its attributes at the checkpoint. An array that training has changed is not compared,
            because its first values may have been random.
    """
    for name, value in first.items():
        is_learnt = isinstance(value, dict) and last.get(name) != value
        if not is_learnt and now.get(name, value) != value:
            raise PartError(
                f"cannot resume with another {owner}.{name}: the run began with {value!r:.40}, "
                f"not {now[name]!r:.40}. Pass the same again, or train into another folder"
            )


def last_of_curve(folder: Path, column: str) -> int | None:
    """Return the last whole number in a column of a folder's curve, or None if that fails."""
    try:
        lines = read_text(folder / CURVE_FILE, _MAX_CURVE_BYTES).strip().splitlines()
        return int(lines[-1].split(",")[lines[0].split(",").index(column)])
    except (OSError, ValueError, IndexError):
        return None


def as_tensor(saved: Saved) -> torch.Tensor:
    """Encode JSON data as a tensor of bytes, so that a file of tensors can hold it."""
    return torch.frombuffer(bytearray(json.dumps(saved).encode()), dtype=torch.uint8)


def as_json(tensor: torch.Tensor) -> Saved:
    """Decode a tensor that `as_tensor` made."""
    return json.loads(tensor.numpy().tobytes())


def write_tensors(path: Path, tensors: Tensors) -> None:
    """Replace a safetensors file in one step."""
    write_atomically(path, with_checksum(safetensors.torch.save(tensors), FORMAT_VERSION))


def read_tensors(path: Path) -> Tensors:
    """Read a safetensors file, or raise a ValueError that names it."""
    if not path.is_file():
        raise ValueError(f"{path} is missing: the run stopped before its first checkpoint")
    # Older versions of safetensors cannot load an empty tensor from bytes, so the file is mapped
    # into memory. Cloning the tensors releases it again.
    mapped = read_checked(path, lambda _: safetensors.torch.load_file(path))
    return {name: tensor.clone() for name, tensor in mapped.items()}
