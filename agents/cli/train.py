"""`cv2x train`."""

import dataclasses
from pathlib import Path

from cv2x_env.core.registry import get_task, get_world
from cv2x_env.core.scenario import warn
from cv2x_env.core.settings import unknown_name

from .. import runs
from ..catalogue import LEARNERS
from ..experiments.entries import parse_entries, split_name
from ..experiments.terminal import progress_bar
from ..loading import Trainable, UserFactory
from ..runs.learner import Learner
from ..runs.tensorboard import curve_logger
from .options import WorldOptions, with_epochs


def command(
    learner: str,
    /,
    *more: str,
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
        One from `cv2x list`, or module:Class. Its settings go through --set too.
        NAME=LEARNER renames.
    more
        Further tasks or TOML files for the same weights, as in --task light dense.
    epochs
        How many epochs in all; by default as many as the world's budget of steps buys.
    seed
        Numbers the run (default 0); different seeds share no world.
    out
        The run folder; by default runs/NAME-SEED.
    resume
        Go on from the folder's last checkpoint, with its settings.
    tensorboard
        Insist on TensorBoard logs, which are written anyway if that extra is installed.
    """
    world, text = world or WorldOptions(), learner
    world = dataclasses.replace(world, assignments=with_epochs(world.assignments, epochs))
    if more and world.task is None and world.scenario is None:
        world, more = dataclasses.replace(world, task=more[0]), more[1:]
    name, learner = split_name(text)
    trainable = Trainable(learner, UserFactory.find(learner))
    kind = trainable.kind()
    folder = out or Path("runs") / f"{name.rpartition(':')[2]}-{seed or 0}"
    environment = LEARNERS[learner].environment if learner in LEARNERS else None
    home = get_world(environment).settings().replace(world=kind.default_world)
    home = get_task(kind.default_task).scenario if kind.default_task else home
    base = runs.Run(learner, home, kind.settings_type(), 0)
    if resume:
        base = runs.Run.read(folder, **world.own_parts)
        if base.learner != learner:
            raise ValueError(
                f"cannot resume {folder}: its learner is {base.learner}, not {learner}"
            )
    settings, fields = world.settings(base.scenario), world.setting_names(base.scenario)
    (entry,) = parse_entries({name: trainable}, settings.policies, fields)
    own = entry.loaded_settings()
    if world.metrics:
        warn("--metric has no effect in training: give it to evaluate, benchmark or sweep")
    for key in own.keys() - base.settings.to_dict():
        raise ValueError(unknown_name("setting", key, [*base.settings.to_dict(), *fields]))
    scenario = world.resolve(base.scenario, settings.scenario)
    if not resume:
        own = kind.changes_for(scenario, world.is_anonymous(scenario), own)
    if (task := world.named_task()) and task.trains_on:
        warn(
            f"{task.name} is to be kept out of training, so tables will mark this run as trained "
            "there: cv2x benchmark trains where the task says"
        )
    seed = base.seed if seed is None else seed
    had_own_reward = resume and base.flat().get("reward") != kind.default_reward
    keeps_reward = had_own_reward or "reward" in settings.scenario
    interface = world.interface or (base.interface if resume else None)
    further = world.scenarios_named(more) or [
        x.replace(**settings.scenario) for x in base.more_scenarios
    ]
    sources = [
        entry.environment(x, world.code, interface, keeps_reward) for x in (scenario, *further)
    ]
    run = runs.Run(learner, sources, base.settings.replace(**own), seed)
    trained = train_with_progress(run, folder, resume, tensorboard)
    print(f"Trained {name} for {trained.epoch} epochs. The run is in {folder}")
    if "bytes_uploaded" in trained.curve[-1]:
        print(f"The agents uploaded {trained.curve[-1]['bytes_uploaded']:,} bytes of weights")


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
