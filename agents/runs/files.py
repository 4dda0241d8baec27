"""The files of a run folder.

run.json says what is trained. checkpoint.safetensors holds the whole training state with the
curve, and is replaced in one step; weights.safetensors and curve.csv are copies out of it.
"""

import json
from pathlib import Path

from cv2x_env.core.extras import needs_extra
from cv2x_env.core.files import PARTIAL_SUFFIX, read_text, write_atomically
from cv2x_env.envs.saved_state import Saved

from .checksums import read_checked, with_checksum
from .learner import Tensors

with needs_extra("agents"):
    import safetensors.torch
    import torch

FORMAT_VERSION = 5
RUN_FILE = "run.json"
CHECKPOINT_FILE = "checkpoint.safetensors"
WEIGHTS_FILE = "weights.safetensors"
CURVE_FILE = "curve.csv"
LOCK_FILE = ".lock"
WRAPPERS_KEY = "wrapper_state"  # among the weights
_MAX_CURVE_BYTES = 1 << 30


def check_unused(folder: Path) -> None:
    """Raise FileExistsError unless a new run may be written here."""
    # A kill before run.json is whole leaves only the lock and a half-written file.
    if any(path.name != LOCK_FILE and path.suffix != PARTIAL_SUFFIX for path in folder.glob("*")):
        raise FileExistsError(f"{folder} is not empty: pass --resume to go on, or another --out")


def last_of_curve(folder: Path, column: str) -> int | None:
    """The count that a column of a folder's curve has reached, if it can be read."""
    try:
        lines = read_text(folder / CURVE_FILE, _MAX_CURVE_BYTES).strip().splitlines()
        return int(lines[-1].split(",")[lines[0].split(",").index(column)])
    except (OSError, ValueError, IndexError):
        return None


def as_tensor(saved: Saved) -> torch.Tensor:
    """JSON as bytes, so that a file of tensors can hold it."""
    return torch.frombuffer(bytearray(json.dumps(saved).encode()), dtype=torch.uint8)


def as_json(tensor: torch.Tensor) -> Saved:
    """Undo `as_tensor`."""
    return json.loads(tensor.numpy().tobytes())


def write_tensors(path: Path, tensors: Tensors) -> None:
    """Replace a safetensors file in one step."""
    write_atomically(path, with_checksum(safetensors.torch.save(tensors), FORMAT_VERSION))


def read_tensors(path: Path) -> Tensors:
    """Read a safetensors file, or raise a ValueError that names it."""
    if not path.is_file():
        raise ValueError(f"{path} is missing: the run stopped before its first checkpoint")
    # Older safetensors cannot load an empty tensor from bytes. The copies let the file go.
    mapped = read_checked(path, lambda _: safetensors.torch.load_file(path))
    return {name: tensor.clone() for name, tensor in mapped.items()}
