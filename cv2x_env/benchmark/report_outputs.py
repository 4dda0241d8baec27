"""Checking before any work that an output can be written, and replaces only an earlier output."""

import re
import tempfile
from collections.abc import Mapping
from fnmatch import fnmatchcase
from itertools import count
from pathlib import Path

from ..core.files import PathLike

_HEAD_BYTES = 2000
FIGURES = ".p[nd][gf]"  # This matches the endings .png and .pdf.
LATEX = r"\\begin\{table"  # Our files of tables begin like this.


def check_outputs(folder: PathLike, beginnings: Mapping[str, str | None]) -> None:
    """Check that these files can be written into a folder, without making anything.

    Args:
        folder: The folder, which need not exist yet.
        beginnings: For each glob pattern, a regular expression for how our file of that name
            begins. None stands for figures, which count as ours beside any other file of ours.

    Raises:
        OSError: If the folder cannot be made or written to.
        ValueError: If a file of such a name is there, and is not an earlier output.
    """
    folder = Path(folder)
    existing = next(one for one in (folder, *folder.absolute().parents) if one.exists())
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(folder)) from None
    found = {path: start for name, start in beginnings.items() for path in _matching(folder, name)}
    ours = {path for path, start in found.items() if start and _begins_with(path, start)}
    for path in sorted(found.keys() - ours):
        if found[path] or not ours or path.is_dir():
            raise ValueError(
                f"{path} would be replaced, and is no earlier output of this kind; "
                "move it, or write somewhere else"
            )


def _matching(folder: Path, pattern: str) -> list[Path]:
    """Return the files that match a pattern. Case is ignored, as some file systems ignore it."""
    files = folder.iterdir() if folder.is_dir() else ()
    return [path for path in files if fnmatchcase(path.name.lower(), pattern.lower())]


def _begins_with(path: Path, start: str) -> bool:
    """Whether a file's start matches. An empty file passes, as replacing it loses nothing."""
    if not path.is_file():
        return False
    with path.open(errors="replace") as file:
        head = file.read(_HEAD_BYTES)
    return not head.strip() or bool(re.match(start, head))


def superseded_path(path: Path) -> Path:
    """Make the folder `superseded` beside an earlier output, and return a free path in it."""
    folder = path.parent / "superseded"
    folder.mkdir(exist_ok=True)
    names = (folder / f"{path.stem}-{number}{path.suffix}" for number in count(1))
    return next(name for name in names if not name.exists())
