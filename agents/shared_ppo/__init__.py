"""One network for all pairs, trained by PPO with each pair charged for the harm it does."""

from .training import SharedPPO, SharedPPOSettings

__all__ = ["SharedPPO", "SharedPPOSettings"]
