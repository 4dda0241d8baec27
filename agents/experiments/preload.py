"""What the fork server loads once, so that each run of a user's code starts at once."""

import contextlib
import gc
import os
import weakref

import numpy as np

from cv2x_env import BatchEnv
from cv2x_env.core.versions import release

from . import running  # noqa: F401
from .isolation import WARM_UP_VARIABLE

with contextlib.suppress(ImportError):
    import torch._dynamo  # noqa: F401 (torch's first optimiser would import this in every run)

# An error here is ignored, because the run meets it again and reports it.
with contextlib.suppress(Exception):
    env = BatchEnv(1, os.environ[WARM_UP_VARIABLE])
    env.reset(0)
    env.step(np.array([[env.action_space.sample()] * env.num_agents]))

release()  # This caches the digest of our source code.
# Running torch's finalizers at each fork's exit would take longer than a short run does.
for one in gc.get_objects():
    if type(one) is weakref.finalize:
        one.atexit = False
gc.freeze()  # A fork then neither copies nor collects what it inherits.
