"""`cv2x train`."""

from pathlib import Path

from cv2x_env import Scenario
from cv2x_env.settings import unknown_name

from .. import runs
from ..catalogue import learner_class
from ..learner import Learner
from ..terminal import progress_bar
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
) -> None:
    """Train a learner into a run folder.

    Parameters
    ----------
    learner
        dqn, dqn-no-mode, federated-dqn or shared-ppo. Its settings go through --set too.
    epochs
        How many epochs in all.
    seed
        Numbers the run (default 0); different seeds share no world.
    out
        The run folder; by default runs/LEARNER-SEED.
    resume
        Go on from the folder's last checkpoint, with its settings.
    """
    world, kind = world or WorldOptions(), learner_class(learner)
    folder = out or Path("runs") / f"{learner}-{seed or 0}"
    base = runs.Run(learner, Scenario().replace(world=kind.default_world), kind.settings_type(), 0)
    if resume:
        base = runs.Run.read(folder)
        if base.learner != learner:
            raise ValueError(
                f"cannot resume {folder}: its learner is {base.learner}, not {learner}"
            )
    changes = parse_assignments(world.assignments) | ({} if epochs is None else {"epochs": epochs})
    known = [*base.scenario.to_dict(), *base.settings.to_dict()]
    for name in changes.keys() - set(known):
        raise ValueError(unknown_name("setting", name, known))
    own = {name: changes.pop(name) for name in base.settings.to_dict() if name in changes}
    scenario, settings = world.resolve(base.scenario, changes), base.settings.replace(**own)
    trained = train_with_progress(
        runs.Run(learner, scenario, settings, base.seed if seed is None else seed), folder, resume
    )
    print(f"Trained {learner} for {trained.epoch} epochs. The run is in {folder}")
    if "bytes_uploaded" in trained.curve[-1]:
        print(f"The pairs uploaded {trained.curve[-1]['bytes_uploaded']:,} bytes of weights")


def train_with_progress(run: runs.Run, folder: Path, resume: bool = False) -> Learner:
    """`runs.train` under a progress bar."""
    with progress_bar(f"training {run.learner}", run.flat()["epochs"]) as advance:
        return runs.train(run, folder, resume=resume, after_epoch=lambda done: advance(done.epoch))
