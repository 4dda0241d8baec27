"""`cv2x train`."""

import dataclasses
from pathlib import Path

from cv2x_env.core.registry import get_environment, get_task
from cv2x_env.core.scenario import warn

from ..catalogue import LEARNERS, is_learner, learner_class
from ..experiments.problems import Problem, as_task
from ..experiments.resolving import check_all_taken, specify, split_options
from ..experiments.running import learners_run
from ..experiments.terminal import progress_bar
from ..runs.learner import Learner
from ..runs.run import Run
from ..runs.tensorboard import curve_logger
from ..runs.training import train
from ..users_code import Reference
from .options import EnvironmentOptions, once_each, split_name


def command(
    learner: str,
    /,
    *more: str,
    world: EnvironmentOptions | None = None,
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
        How many epochs in all; by default as many as the environment's budget of steps buys.
    seed
        Numbers the run (default 0); different seeds share no drop.
    out
        The run folder; by default runs/NAME-SEED.
    resume
        Go on from the folder's last checkpoint, with its settings.
    tensorboard
        Insist on TensorBoard logs, which are written anyway if that extra is installed.
    """
    world = world or EnvironmentOptions()
    if world.metrics:
        raise ValueError("--metric has no effect in training: give it to evaluate or benchmark")
    settings = once_each([*world.settings().items(), *[("epochs", epochs)] * (epochs is not None)])
    name, learner = split_name(learner)
    reference = Reference.find(learner)
    kind = reference.load() if reference else learner_class(learner)
    if not is_learner(kind):
        raise ValueError(f"{learner} is no subclass of cv2x_agents.runs.Learner")
    folder = out or Path("runs") / f"{name.rpartition(':')[2]}-{seed or 0}"
    problems: list[Problem] = [*filter(None, [world.problem()]), *more]
    before: dict[str, object] = {}
    if resume:
        stored = world.stored_run(folder)
        if stored.learner != learner:
            raise ValueError(
                f"cannot resume {folder}: its learner is {stored.learner}, not {learner}"
            )
        problems = problems or list(stored.scenarios)
        seed = stored.seed if seed is None else seed
        before = _options_of(stored)
        if not kind.takes_interfaces:  # It makes its own rewards.
            before.pop("reward")
    # Every scenario here is one to train on, so the settings are for them all.
    tasks = [as_task(problem, settings) for problem in problems or [_home(learner, kind)]]
    for task in (task for task in tasks if task.trains_on):
        warn(f"{task.name} is to be kept out of training, so tables will mark this run")
    own, shared = split_options(name, settings, tasks[0])
    before = {key: x for key, x in before.items() if key not in tasks[0].scenario.given()}
    own["train_on"] = [task.scenario for task in tasks]
    found = specify(name, reference or learner, tasks[0], own, before | shared)
    check_all_taken(settings, [found])
    run = learners_run(dataclasses.replace(found, seed=seed or 0))
    trained = train_with_progress(run, folder, resume, tensorboard)
    print(f"Trained {name} for {trained.epoch} epochs. The run is in {folder}")
    if "bytes_uploaded" in trained.curve[-1]:
        print(f"The agents uploaded {trained.curve[-1]['bytes_uploaded']:,} bytes of weights")


def _home(name: str, kind: type[Learner]) -> Problem:
    """Where a learner trains if the user names no scenario."""
    if kind.default_task:
        return get_task(kind.default_task)
    environment = LEARNERS[name].environment if name in LEARNERS else None
    return get_environment(environment).settings(world=kind.default_world)


def _options_of(run: Run) -> dict[str, object]:
    """Those with which a stored run began."""
    values = vars(run.scenario) | vars(run.settings)
    names = (*run.scenario.method_fields(), *run.settings.to_dict())
    return {name: values[name] for name in names} | {"interface": run.interface}


def train_with_progress(
    run: Run, folder: Path, resume: bool = False, tensorboard: bool = False
) -> Learner:
    """`runs.train` under a progress bar."""
    bar = progress_bar(f"training {run.learner}", run.flat()["epochs"])
    with curve_logger(folder, tensorboard) as log, bar as advance:

        def after_epoch(learner: Learner) -> None:
            log(learner)
            advance(learner.epoch)

        return train(run, folder, resume=resume, after_epoch=after_epoch)
