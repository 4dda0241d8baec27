"""Which source files a run came from."""

import hashlib
import sys
from collections.abc import Iterable, Mapping
from functools import cache
from pathlib import Path

import cv2x_env
from cv2x_env.benchmark.identity import file_digest as digest
from cv2x_env.benchmark.identity import is_library, module_file

_OUR_FOLDERS = (Path(cv2x_env.__file__).parent, Path(__file__).parents[1])
_STUDIES = _OUR_FOLDERS[1] / "studies"


@cache
def own_sources(studies: bool = False) -> list[Path]:
    """Return this project's files that can change a result.

    The files of the studies are included only with `studies`, as they change no other result.
    """
    paths = (path for folder in _OUR_FOLDERS for path in sorted(folder.rglob("*")))
    kept = (p for p in paths if p.suffix in (".py", ".safetensors") or p.name == "parameters.json")
    return [path for path in kept if studies or _STUDIES not in path.parents]


@cache
def own_code_digest(studies: bool = False) -> str:
    """Return a digest of `own_sources`, which changes when a user edits their clone."""
    digests = [digest(path) for path in own_sources(studies)]
    return hashlib.sha256(str(digests).encode()).hexdigest()[:16]


def users_modules(roots: Iterable[Path]) -> dict[str, str | None]:
    """Return the digest of each loaded module that came from one of these folders, by its path."""
    found, folders = {}, {root.resolve() for root in roots}
    for name in list(sys.modules):
        if not (file := module_file(name)) or is_library(name):
            continue
        path = Path(file)
        depth = name.count(".") + (path.stem == "__init__")
        if path.is_file() and folders & set(path.resolve().parents[depth : depth + 1]):
            found[str(path.resolve())] = digest(path)
    return found


def is_unchanged(files: Mapping[str, str | None]) -> bool:
    """Whether each file still has its digest."""
    return all(digest(Path(name)) == value for name, value in files.items())


def saved_since(paths: Iterable[Path], start_s: float, now_s: float) -> list[str]:
    """Return the names of the files that were saved between two times."""
    return [p.name for p in paths if p.exists() and start_s < p.stat().st_mtime <= now_s]
