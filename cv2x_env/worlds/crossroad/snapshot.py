"""Names that are moving."""

from .state import Snapshot  # noqa: F401
