"""The one store of the parameters that a search has found for the baselines."""

import functools
from pathlib import Path

from cv2x_env.core.files import read_versioned_json

_FILE, _FORMAT_VERSION = Path(__file__).with_name("parameters.json"), 1


@functools.cache
def stored_parameters(policy: str) -> dict[str, dict[str, float]]:
    """Return a policy's stored parameters by task, or an empty dict if it has none."""
    return read_versioned_json(_FILE, _FORMAT_VERSION)["parameters"].get(policy, {})
