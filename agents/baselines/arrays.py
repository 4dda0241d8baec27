"""Array helpers that policies share."""

import numpy as np

from cv2x_env import WorldSettings
from cv2x_env.core.arrays import Array as Array
from cv2x_env.radio.rates import rates_bps_hz


class Seeded:
    """The base of a policy that draws at random. Each evaluation starts with the same draws."""

    def __init__(self, seed: int = 0) -> None:
        self._seed = seed
        self._rng = np.random.default_rng(seed)

    def restart(self, seed: int | None = None) -> None:
        """Restart the random draws from the policy's own seed, or from `seed` if it is given."""
        self._rng = np.random.default_rng(self._seed if seed is None else seed)


def random_legal_actions(masks: Array, rng: np.random.Generator) -> Array:
    """Draw one allowed action for each mask (..., actions), or 0 where none is allowed."""
    allowed_so_far = np.cumsum(masks, axis=-1, dtype=np.int32)
    return (allowed_so_far > rng.integers(np.maximum(allowed_so_far[..., -1:], 1))).argmax(axis=-1)


def silence_idle(actions: Array, masks: Array) -> Array:
    """Give action 0 to the pairs with nothing to send, whose masks forbid action 1."""
    return np.where(masks[..., 1] != 0, actions, 0)


def mode_rates(table: Array, direct_snr: Array, uplink_snr: Array) -> tuple[Array, Array]:
    """Estimate a crossroad pair's mean rates under Rayleigh fading, in V2V and in V2I mode.

    The mean SNRs are linear. The rates are in bit/s/Hz, and follow the rate law `table`.
    """
    direct, uplink = rates_bps_hz(table, FADING_LOSS * np.array([direct_snr, uplink_snr]))
    return direct, uplink / 2


# This is exp(-Euler's constant), the geometric mean of a Rayleigh fade's power.
FADING_LOSS = 0.5615


def refuse_partial(name: str, scenario: WorldSettings) -> None:
    """Raise in a mixed fleet, where a policy that relies on the agents' indices cannot work."""
    if scenario.is_part_of_fleet:
        raise ValueError(f"{name} goes by index, which a mixed fleet deals anew in each drop")
