"""`cv2x render`."""

import dataclasses
import io
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter
from PIL import Image

from cv2x_env import BatchEnv, Policy, play_episode, training_seed
from cv2x_env.benchmark.marks import marked, method_marks
from cv2x_env.core.arrays import Array
from cv2x_env.core.charts import save_chart
from cv2x_env.core.files import write_atomically
from cv2x_env.core.frames import Info
from cv2x_env.core.policy import PolicyInfo
from cv2x_env.core.registry import get_environment
from cv2x_env.core.settings import whole_number
from cv2x_env.envs.saved_state import load_state

from ..catalogue import suite_baselines
from ..experiments.problems import as_task
from ..experiments.running import make_policy
from .options import EnvironmentOptions

_STILL_TYPES = (".png", ".pdf", ".svg")
_MAX_GIF_FRAMES = 500
_MAX_STEPS = 100_000
_FRAME_MS = 500


def command(
    policy: str | None = None,
    /,
    *,
    options: EnvironmentOptions | None = None,
    out: Path = Path("cv2x.png"),
    steps: Annotated[int | None, Parameter(name=["--steps", "--subframes"])] = None,
    seed: int = 0,
) -> None:
    """Draw the road while a policy runs, as a picture or an animation.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory. The default is one of the task's
        baselines. NAME=POLICY gives the policy another name.
    out
        The file to write. A .png, .pdf or .svg file shows the last step, and a .gif every step.
    steps
        The number of steps to play. Each environment has its own default.
    seed
        The seed of the drop. It is the first drop that `cv2x evaluate` uses with this seed.
    """
    animated = out.suffix.lower() == ".gif"
    if not animated and out.suffix.lower() not in _STILL_TYPES:
        raise ValueError(f"--out must end in .gif, {', '.join(_STILL_TYPES)}, not {out.name!r}")
    options = options or EnvironmentOptions()
    default = get_environment().id
    if policy is None:
        # In a suite's list of baselines, the best decentralized one is next to last.
        task = as_task(options.problem() or default, options.settings())
        policy = ["uniform", *suite_baselines(task)[:-1]][-1]
    (found,) = options.specifications([policy], default)
    scenario = found.scenario
    if steps is None:
        steps = scenario.pictured_steps(animated)
    whole_number("steps", steps, 1, _MAX_GIF_FRAMES if animated else _MAX_STEPS)
    acting, _ = make_policy(dataclasses.replace(found, seed=seed))
    declared = PolicyInfo.of(acting)
    interface = found.interface or declared.interface
    source = dataclasses.replace(
        found, interface=interface, scenario=declared.with_its_actions(scenario)
    ).environment()
    batch = BatchEnv(1, source, autoreset=False)
    load_state(batch.wrappers(), declared.wrapper_state)
    batch.simulator.max_cycles = steps
    start = batch.reset(training_seed(seed), {"split": "evaluation"})
    declared.check_fits(batch.interface, batch.wrappers())
    views = record(acting, batch, start)
    wrappers = [type(wrapper).__name__ for wrapper in batch.wrappers()]
    caption = marked(
        found.name,
        method_marks(declared.centralized, batch.interface, wrappers, (), declared.communicates),
    )
    if animated:
        viewer = batch.simulator.viewer()
        content = io.BytesIO()
        first, *rest = (Image.fromarray(viewer.image(view, caption)) for view in views)
        first.save(content, "GIF", save_all=True, append_images=rest, duration=_FRAME_MS, loop=0)
        write_atomically(out, content.getvalue())
    else:
        save_still(batch, views, out, caption)
    print(f"Wrote {out}")


def record(policy: Policy, batch: BatchEnv, start: tuple[Array, Info]) -> list[object]:
    """Play an episode from a reset's output, and return the first copy's snapshot of each step."""
    views: list[object] = []
    play_episode(policy, batch, *start, lambda: views.append(batch.snapshot().world(0)))
    return views


def save_still(batch: BatchEnv, views: list[object], path: Path, caption: str = "") -> None:
    """Save a picture of the last of these consecutive snapshots."""
    viewer = batch.simulator.viewer()
    for view in views:
        viewer.note(view)
    save_chart(viewer.figure(views[-1], caption), path)
