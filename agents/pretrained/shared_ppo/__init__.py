"""One network for all pairs, trained by PPO with each pair charged for the harm it does."""

from cv2x_env.core.extras import needs_extra

__all__ = ["SharedPPO", "SharedPPOSettings"]


def __getattr__(name: str) -> type:
    """Only training needs torch, so it is imported on demand."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    with needs_extra("agents"):
        from . import training
    return vars(training)[name]
