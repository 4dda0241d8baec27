"""Names that are moving."""

from .spaces import decode_observation  # noqa: F401
