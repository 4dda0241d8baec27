"""The versions that results and run folders record."""

import platform
import sys

__version__ = "0.3.0"

_LIBRARIES = (
    *("numpy", "numba", "gymnasium", "pettingzoo", "torch", "scipy", "sklearn"),
    *("stable_baselines3", "sb3_contrib", "torchrl", "benchmarl"),
)


def versions() -> dict[str, str]:
    """Ours, Python's, and those of the libraries in use that can change a result."""
    in_use = {
        name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules
    }
    return {"cv2x-env": __version__, "python": platform.python_version(), **in_use}
