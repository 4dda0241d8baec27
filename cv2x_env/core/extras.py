"""One-line errors for optional dependencies."""

from collections.abc import Iterator
from contextlib import contextmanager


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Wrap imports, so that a missing one names the command that installs it."""
    try:
        yield
    except ModuleNotFoundError as error:
        # This command works after an install from a wheel, git or a clone, because pip finds the
        # name among the installed packages.
        raise MissingExtraError(
            f'{error.name} is not installed: run pip install "cv2x-env[{extra}]"'
        ) from None
