"""One network for all pairs, trained by PPO with each pair charged for the harm it does."""

from cv2x_env.core.extras import needs_extra

with needs_extra("agents"):
    from .training import SharedPPO, SharedPPOSettings

__all__ = ["SharedPPO", "SharedPPOSettings"]
