"""Which of a user's files a run depended on, so that an edit to any of them is noticed."""

import ast
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import cv2x_env

_OUR_FOLDERS = (Path(cv2x_env.__file__).resolve().parent, Path(__file__).resolve().parents[1])
_SYSTEM_FOLDERS = tuple(map(Path, ("/proc", "/sys", "/dev", "/etc", "/usr/share", "/usr/lib")))
_CACHE_SUFFIXES = (".pyc", ".nbi", ".nbc")
_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC
_watchers: list[tuple[set[str], set[str]]] = []  # paths read, and paths written
_imported: set[str] = set()  # by users' code, in this process


def digest(path: Path) -> str | None:
    """Of a file's content; None if it cannot be read."""
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


@cache
def own_code_digest() -> str:
    """Changes with any edit to this project, as in a clone that a user works on."""
    paths = (path for folder in _OUR_FOLDERS for path in sorted(folder.rglob("*")))
    sources = [p for p in paths if p.suffix in (".py", ".safetensors") or p.name == "knobs.json"]
    return hashlib.sha256(str([digest(path) for path in sources]).encode()).hexdigest()[:16]


def is_unchanged(files: Mapping[str, str]) -> bool:
    """Whether each file still has its digest."""
    return all(digest(Path(name)) == value for name, value in files.items())


@contextmanager
def watching(packages: Iterable[str], values: Iterable[Any]) -> Iterator[dict[str, str]]:
    """Yield a dict that ends up with the digest of each user's file that the body depended on.

    Those are the modules that it imported, the files that Python opened, and any file that such a
    module or one of `values` names, as compiled libraries open files unseen. Installed modules
    count only within `packages`. Users' modules are imported anew, as a worker outlives edits.
    """
    _install_hook()
    for name in _imported:
        sys.modules.pop(name, None)
    _imported.clear()
    found: dict[str, str] = {}
    before, read, written = set(sys.modules), set[str](), set[str]()
    _watchers.append((read, written))
    try:
        yield found
    finally:
        _watchers.pop()
        modules = _users_modules(set(packages))
        _imported.update(
            n for n, path in modules.items() if n not in before and path.suffix == ".py"
        )
    named = [Path(value) for value in values if isinstance(value, str)]
    named += [path for source in modules.values() for path in _paths_named_in(source)]
    data = {path.resolve() for path in (*named, *map(Path, read)) if os.path.isfile(path)}  # noqa: PTH113
    data -= {Path(path).resolve() for path in written}
    for path in sorted({*modules.values(), *filter(_is_users, data)}):
        if value := digest(path):
            found[
                str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
            ] = value


@cache
def _install_hook() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and _watchers and isinstance(arguments[0], str | bytes | os.PathLike):
            path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100
            _watchers[-1][bool(arguments[2] & _WRITING)].add(path)

    sys.addaudithook(note)


@cache
def _foreign_folders() -> tuple[Path, ...]:
    installed = (sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib", "scripts"))
    return (*(Path(folder).resolve() for folder in installed), *_OUR_FOLDERS, *_SYSTEM_FOLDERS)


def _is_users(path: Path) -> bool:
    if path.suffix in _CACHE_SUFFIXES or {"site-packages", "dist-packages"} & set(path.parts):
        return False
    return not any(path.is_relative_to(folder) for folder in _foreign_folders())


def _users_modules(packages: set[str]) -> dict[str, Path]:
    files = {
        name: getattr(m, "__dict__", {}).get("__file__") for name, m in list(sys.modules.items())
    }
    paths = {name: Path(file).resolve() for name, file in files.items() if isinstance(file, str)}
    return {
        name: path
        for name, path in paths.items()
        if (name.partition(".")[0] in packages - {"cv2x_env", "cv2x_agents"} or _is_users(path))
        and path.is_file()
    }


def _paths_named_in(source: Path) -> Iterator[Path]:
    try:
        nodes = ast.walk(ast.parse(source.read_bytes()))
    except (SyntaxError, ValueError, OSError):
        return
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and "." in node.value:
            yield from (Path(node.value), source.parent / node.value)
