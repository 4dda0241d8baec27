"""Names that are moving."""

from .scenario import GAIN_FLOOR_DB, POWER_FLOOR_DBM, SPAN_DB  # noqa: F401
