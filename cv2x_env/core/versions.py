"""The versions that results and run folders record."""

import functools
import hashlib
import platform
import sys
from pathlib import Path

__version__ = "0.4.0"

_LIBRARIES = (
    *("numpy", "numba", "gymnasium", "pettingzoo", "torch", "scipy", "sklearn"),
    *("stable_baselines3", "sb3_contrib", "torchrl", "benchmarl"),
)


@functools.cache
def release() -> str:
    """Return our version with a digest of the source, since two installs may share a number."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:8]}"


def versions() -> dict[str, str]:
    """Return the versions of this package, Python, and loaded libraries that can change results."""
    in_use = {
        name: str(sys.modules[name].__version__) for name in _LIBRARIES if name in sys.modules
    }
    ours = {"cv2x-env": __version__, "release": release()}
    return {**ours, "python": platform.python_version(), **in_use}
