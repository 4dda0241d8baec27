"""Turning any environment's raw observation back into physical values."""

from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .core.scenario import WorldSettings
from .worlds.crossroad import Scenario
from .worlds.crossroad import spaces as crossroad
from .worlds.manhattan import Manhattan
from .worlds.manhattan import spaces as manhattan
from .worlds.nrsidelink import NRSidelink
from .worlds.nrsidelink import spaces as nrsidelink
from .worlds.platoon import Platoons
from .worlds.platoon import spaces as platoon
from .worlds.sidelink import Sidelink
from .worlds.sidelink import spaces as sidelink

_DECODERS: dict[type, Callable[[Any, ArrayLike], Any]] = {
    Scenario: crossroad.decode_observation,
    Manhattan: manhattan.decode_observation,
    Platoons: platoon.decode_observation,
    Sidelink: sidelink.decode_observation,
    NRSidelink: nrsidelink.decode_observation,
}


def decode_observation(scenario: WorldSettings, observation: ArrayLike) -> Any:
    """Turn a raw observation back into physical values.

    Args:
        scenario: The settings of any built-in environment, such as `env.scenario`.
        observation: One, or an array (..., size) of them, from the interface "raw".

    Returns:
        A named tuple of arrays, whose names end in their units. Each has the leading axes of
            `observation`, and a value by RB has a last axis of RBs. The page on interfaces lists
            the fields of each environment.

    Raises:
        ValueError: If the last axis has another length, or the environment is not built in.

    Examples:
        >>> env = cv2x_env.BatchEnv(2, "manhattan-4")
        >>> seen = cv2x_env.decode_observation(env.scenario, env.reset(seed=0)[0])
        >>> seen.interference_dbm.shape, int(seen.time_left_ms[0, 0])
        ((2, 4, 4), 100)
    """
    for kind, decode in _DECODERS.items():
        if isinstance(scenario, kind):
            return decode(scenario, observation)
    raise ValueError(
        f"decode_observation takes a built-in environment's settings, not {scenario!r:.60}"
    )
