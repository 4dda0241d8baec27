"""Runs the `cv2x` command as `python -m cv2x_agents.cli`."""

import sys

from . import main

sys.exit(main())
