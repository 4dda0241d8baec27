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
        # pip finds the name among what is installed, be that from a wheel, git or a clone.
        raise MissingExtraError(
            f'{error.name} is not installed: run pip install "cv2x-env[{extra}]"'
        ) from None
