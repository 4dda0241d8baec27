"""`cv2x train`."""

from pathlib import Path

from cv2x_env.core.registry import get_task, get_world
from cv2x_env.core.settings import unknown_name

from .. import runs
from ..catalogue import LEARNERS, learner_class
from ..experiments.suites import default_settings
from ..learner import Learner
from ..support.tensorboard import curve_logger
from ..support.terminal import progress_bar
from .options import WorldOptions, parse_assignments


def command(
    learner: str,
    /,
    *,
    world: WorldOptions | None = None,
    epochs: int | None = None,
    seed: int | None = None,
    out: Path | None = None,
    resume: bool = False,
    tensorboard: bool = False,
) -> None:
    """Train a learner into a run folder.

    Parameters
    ----------
    learner
        One from `cv2x list`. Its settings go through --set too.
    epochs
        How many epochs in all.
    seed
        Numbers the run (default 0); different seeds share no world.
    out
        The run folder; by default runs/LEARNER-SEED.
    resume
        Go on from the folder's last checkpoint, with its settings.
    tensorboard
        Insist on TensorBoard logs, which are written anyway if that extra is installed.
    """
    world, kind = world or WorldOptions(), learner_class(learner)
    folder = out or Path("runs") / f"{learner}-{seed or 0}"
    home = get_world(LEARNERS[learner].environment).settings().replace(world=kind.default_world)
    home = get_task(kind.default_task).scenario if kind.default_task else home
    base = runs.Run(learner, home, kind.settings_type(), 0)
    if resume:
        base = runs.Run.read(folder, **world.own_parts)
        if base.learner != learner:
            raise ValueError(
                f"cannot resume {folder}: its learner is {base.learner}, not {learner}"
            )
    changes = parse_assignments(world.assignments) | ({} if epochs is None else {"epochs": epochs})
    own = {name: changes.pop(name) for name in base.settings.to_dict() if name in changes}
    known = [*base.settings.to_dict(), *world.setting_names(base.scenario)]
    for name in changes.keys() - set(known):
        raise ValueError(unknown_name("setting", name, known))
    scenario = world.resolve(base.scenario, changes)
    if not resume:
        own = default_settings(learner, scenario, world.is_anonymous(scenario)) | own
    seed = base.seed if seed is None else seed
    run = runs.Run(learner, world.code.wrap(scenario), base.settings.replace(**own), seed)
    trained = train_with_progress(run, folder, resume, tensorboard)
    print(f"Trained {learner} for {trained.epoch} epochs. The run is in {folder}")
    if "bytes_uploaded" in trained.curve[-1]:
        print(f"The pairs uploaded {trained.curve[-1]['bytes_uploaded']:,} bytes of weights")


def train_with_progress(
    run: runs.Run, folder: Path, resume: bool = False, tensorboard: bool = False
) -> Learner:
    """`runs.train` under a progress bar."""
    bar = progress_bar(f"training {run.learner}", run.flat()["epochs"])
    with curve_logger(folder, tensorboard) as log, bar as advance:

        def after_epoch(learner: Learner) -> None:
            log(learner)
            advance(learner.epoch)

        return runs.train(run, folder, resume=resume, after_epoch=after_epoch)
