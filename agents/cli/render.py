"""`cv2x render`."""

import io
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter
from PIL import Image

from cv2x_env import BatchEnv, Policy, play_episode, training_seed
from cv2x_env.benchmark.policy import check_wrappers
from cv2x_env.core.charts import chart_image, save_chart
from cv2x_env.core.files import write_atomically
from cv2x_env.core.settings import whole_number
from cv2x_env.envs.screen import viewer_of

from ..experiments.suites import suite_baselines
from ..loading import load_policy
from .options import WorldOptions

_STILL_TYPES = (".png", ".pdf", ".svg")
_MAX_GIF_FRAMES, _MAX_SUBFRAMES, _FRAME_MS = 500, 100_000, 500


def command(
    policy: str | None = None,
    /,
    *,
    world: WorldOptions | None = None,
    out: Path = Path("cv2x.png"),
    subframes: Annotated[int | None, Parameter(name=["--subframes", "--steps"])] = None,
    seed: int = 0,
) -> None:
    """Draw a policy at work.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory; by default a baseline.
    out
        A .png, .pdf or .svg of the last step, or a .gif of all.
    subframes
        How many steps to play; by default as many as the world thinks worth seeing.
    seed
        Chooses the world: the first of `cv2x evaluate` with this seed.
    """
    animated = out.suffix.lower() == ".gif"
    if not animated and out.suffix.lower() not in _STILL_TYPES:
        raise ValueError(f"--out must end in .gif, {', '.join(_STILL_TYPES)}, not {out.name!r}")
    world = world or WorldOptions()
    scenario = world.resolve_for(policy, None) if policy else world.resolve(None)
    policy = policy or _usual_policy(scenario, world.is_anonymous(scenario))
    if subframes is None:
        subframes = scenario.pictured_steps(animated)
    whole_number("subframes", subframes, 1, _MAX_GIF_FRAMES if animated else _MAX_SUBFRAMES)
    source = world.code.wrap(scenario)
    batch = BatchEnv(1, source, autoreset=False)
    batch.simulator.max_cycles = subframes
    start = batch.reset(training_seed(seed), {"split": "evaluation"})
    acting = load_policy(policy, source, seed)
    check_wrappers(acting, batch)
    views = record(acting, batch, start)
    if animated:
        viewer, content = viewer_of(batch), io.BytesIO()
        first, *rest = (Image.fromarray(chart_image(viewer.figure(view))) for view in views)
        first.save(content, "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
        write_atomically(out, content.getvalue())
    else:
        save_still(batch, views, out)
    print(f"Wrote {out}")


def _usual_policy(scenario: Any, anonymous: bool) -> str:
    """The best decentralised baseline, which stands next to last among a suite's."""
    return ["uniform", *suite_baselines(scenario, anonymous)[:-1]][-1]


def record(policy: Policy, batch: BatchEnv, start: tuple[Any, Any]) -> list[Any]:
    """Play an episode from a reset's output; return the first world after each step."""
    views: list[Any] = []
    play_episode(policy, batch, *start, lambda: views.append(batch.snapshot().world(0)))
    return views


def save_still(batch: BatchEnv, views: list[Any], path: Path) -> None:
    """Draw the last of consecutive snapshots."""
    viewer = viewer_of(batch)
    for view in views:
        viewer.note(view)
    save_chart(viewer.figure(views[-1]), path)
