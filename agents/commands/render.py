"""`cv2x render`."""

import io
from pathlib import Path
from typing import Any

from PIL import Image

from cv2x_env import BatchEnv, Policy, Scenario, Snapshot, play_episode, training_seed
from cv2x_env.charts import save_chart
from cv2x_env.files import write_atomically
from cv2x_env.render import viewer_of
from cv2x_env.settings import whole_number

from ..loading import load_policy
from .options import WorldOptions

_STILL_TYPES = (".png", ".pdf", ".svg")
_MAX_GIF_FRAMES, _MAX_SUBFRAMES, _FRAME_MS = 500, 100_000, 500


def command(
    policy: str = "turns",
    /,
    *,
    world: WorldOptions | None = None,
    out: Path = Path("cv2x.png"),
    subframes: int | None = None,
    seed: int = 0,
) -> None:
    """Draw a policy at work.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory.
    out
        A .png, .pdf or .svg of the last subframe, or a .gif of all.
    subframes
        How many to play; by default up to the deadline, or nearly so for a still.
    seed
        Chooses the world: the first of `cv2x evaluate` with this seed.
    """
    animated = out.suffix.lower() == ".gif"
    if not animated and out.suffix.lower() not in _STILL_TYPES:
        raise ValueError(f"--out must end in .gif, {', '.join(_STILL_TYPES)}, not {out.name!r}")
    scenario = (world or WorldOptions()).resolve_for(policy, Scenario())
    if subframes is None:
        subframes = scenario.deadline_ms if animated else max(scenario.deadline_ms * 4 // 5, 1)
    whole_number("subframes", subframes, 1, _MAX_GIF_FRAMES if animated else _MAX_SUBFRAMES)
    batch = BatchEnv(1, scenario, max_cycles=subframes, autoreset=False)
    start = batch.reset(training_seed(seed), {"split": "evaluation"})
    views = record(load_policy(policy, scenario, seed), batch, start)
    if animated:
        viewer, content = viewer_of(batch), io.BytesIO()
        first, *rest = (Image.fromarray(viewer.image(view)) for view in views)
        first.save(content, "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
        write_atomically(out, content.getvalue())
    else:
        save_still(batch, views, out)
    print(f"Wrote {out}")


def record(policy: Policy, batch: BatchEnv, start: tuple[Any, Any]) -> list[Snapshot]:
    """Play an episode from a reset's output; return the first world after each subframe."""
    views: list[Snapshot] = []
    play_episode(policy, batch, *start, lambda: views.append(batch.snapshot().world(0)))
    return views


def save_still(batch: BatchEnv, views: list[Snapshot], path: Path) -> None:
    """Draw the last of consecutive snapshots."""
    viewer = viewer_of(batch)
    for view in views:
        viewer.note(view)
    save_chart(viewer.figure(views[-1]), path)
