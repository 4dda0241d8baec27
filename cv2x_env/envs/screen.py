"""Turning a viewer's figures into images and a window."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

from ..core.arrays import Array
from ..core.charts import chart_image
from ..core.simulator import Viewer


def viewer_of(env: Any) -> Viewer:
    """A viewer for any front's world, to draw its snapshots as figures."""
    return getattr(env, "unwrapped", env).simulator.viewer()


class Screen:
    """One viewer for each world that is drawn, as a viewer remembers the last steps."""

    def __init__(self, new_viewer: Callable[[], Viewer]) -> None:
        self._viewers: dict[int, Viewer] = defaultdict(new_viewer)
        self._window: Any = None

    def image(self, world: int, view: Any) -> Array:
        """An RGB image (height, width, 3)."""
        return chart_image(self._viewers[world].figure(view))

    def show(self, world: int, view: Any, pause_s: float) -> None:
        """Update a window. Without a display there is nothing to do."""
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=(11, 6.4))
        if self._window.canvas.required_interactive_framework:
            self._window.clear()
            axes = self._window.add_axes((0, 0, 1, 1))
            axes.imshow(self.image(world, view))
            axes.set_axis_off()
            pyplot.pause(pause_s)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
