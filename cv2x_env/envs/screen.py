"""Showing a viewer's frames, as images or in a window."""

from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..core.arrays import Array
from ..core.layer import Snapshot
from ..core.scenario import warn
from ..core.simulator import Viewer

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Screen:
    """Draws a batch. Each copy gets its own viewer, because a viewer remembers the last steps."""

    def __init__(self, new_viewer: Callable[[], Viewer]) -> None:
        self._viewers: dict[int, Viewer] = defaultdict(new_viewer)
        self._window: Figure | None = None
        self._has_display = True

    def image(self, copy_index: int, view: Snapshot) -> Array:
        """Draw one copy's snapshot as an RGB image (height, width, 3)."""
        return self._viewers[copy_index].image(view)

    def show(self, copy_index: int, view: Snapshot, pause_s: float) -> None:
        """Show a snapshot in a window, or warn once if matplotlib cannot open one."""
        from matplotlib import pyplot

        if self._window is None and self._has_display:
            self._window = pyplot.figure(figsize=(11, 6.4))
            self._has_display = bool(self._window.canvas.required_interactive_framework)
            if not self._has_display:
                self.close()  # A notebook would otherwise show the empty figure.
                warn(
                    f"matplotlib's backend {pyplot.get_backend()!r} has no windows, so nothing is "
                    'drawn: use render_mode="rgb_array", and show what render() returns'
                )
        if self._window is not None:
            self._window.clear()
            axes = self._window.add_axes((0, 0, 1, 1))
            axes.imshow(self.image(copy_index, view))
            axes.set_axis_off()
            pyplot.pause(pause_s)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None
