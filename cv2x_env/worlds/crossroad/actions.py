"""Names that are moving."""

from .spaces import V2I_MODE, V2V_MODE, as_played, decode_action, encode_action  # noqa: F401
