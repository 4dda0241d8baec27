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
from ..runs.files import last_of_curve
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
    options: EnvironmentOptions | None = None,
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
        A learner from `cv2x list`, or module:Class. Change its settings with --set. NAME=LEARNER
        gives it another name.
    more
        Further tasks or TOML files that train the same weights, as in --task light dense.
    epochs
        The total number of epochs. The default is as many as fit the environment's budget of
        training steps.
    seed
        The seed of the run, by default 0. Runs with different seeds draw different drops.
    out
        The run folder. The default is runs/NAME-SEED.
    resume
        Continue from the folder's last checkpoint, with the settings that it stores.
    tensorboard
        Fail if TensorBoard logs cannot be written. They are always written if that extra is
        installed.
    """
    options = options or EnvironmentOptions()
    if options.metrics:
        raise ValueError("--metric has no effect in training: give it to evaluate or benchmark")
    settings = once_each(
        [*options.settings().items(), *[("epochs", epochs)] * (epochs is not None)]
    )
    name, learner = split_name(learner)
    reference = Reference.find(learner)
    kind = reference.load() if reference else learner_class(learner)
    if not is_learner(kind):
        raise ValueError(f"{learner} is no subclass of cv2x_agents.runs.Learner")
    folder = out or Path("runs") / f"{name.rpartition(':')[2]}-{seed or 0}"
    problems: list[Problem] = [*filter(None, [options.problem()]), *more]
    before: dict[str, object] = {}
    if resume:
        stored = options.stored_run(folder)
        if stored.learner != learner:
            raise ValueError(
                f"cannot resume {folder}: its learner is {stored.learner}, not {learner}"
            )
        problems = problems or list(stored.scenarios)
        seed = stored.seed if seed is None else seed
        before = _options_of(stored)
        if not kind.takes_interfaces:  # Such a learner makes its own rewards.
            before.pop("reward")
    # Every scenario here is one to train on, so the settings apply to all of them.
    tasks = [
        as_task(problem, settings) for problem in problems or [_default_problem(learner, kind)]
    ]
    for task in (task for task in tasks if task.trains_on):
        warn(f"{task.name} is to be kept out of training, so tables will mark this run")
    own, shared = split_options(name, settings, tasks[0])
    before = {key: x for key, x in before.items() if key not in tasks[0].scenario.given()}
    own["train_on"] = [task.scenario for task in tasks]
    found = specify(name, reference or learner, tasks[0], own, before | shared)
    check_all_taken(settings, [found])
    run = learners_run(dataclasses.replace(found, seed=seed or 0))
    epoch_before = last_of_curve(folder, "epoch")
    trained = train_with_progress(run, folder, resume, tensorboard)
    done = f"{name} was already trained" if trained.epoch == epoch_before else f"Trained {name}"
    print(f"{done} up to epoch {trained.epoch}. The run is in {folder}")
    if "bytes_uploaded" in trained.curve[-1]:
        print(f"The agents uploaded {trained.curve[-1]['bytes_uploaded']:,} bytes of weights")


def _default_problem(name: str, kind: type[Learner]) -> Problem:
    """Return the problem that a learner trains on if the user names none."""
    if kind.default_task:
        return get_task(kind.default_task)
    environment = LEARNERS[name].environment if name in LEARNERS else None
    return get_environment(environment).settings(world=kind.default_world)


def _options_of(run: Run) -> dict[str, object]:
    """Return the method's options with which a stored run began."""
    values = vars(run.scenario) | vars(run.settings)
    names = (*run.scenario.method_fields(), *run.settings.to_dict())
    return {name: values[name] for name in names} | {"interface": run.interface}


def train_with_progress(
    run: Run, folder: Path, resume: bool = False, tensorboard: bool = False
) -> Learner:
    """Call `runs.train`, with a progress bar and TensorBoard logs."""
    bar = progress_bar(f"training {run.learner}", run.flat()["epochs"])
    with curve_logger(folder, tensorboard) as log, bar as advance:

        def after_epoch(learner: Learner) -> None:
            log(learner)
            advance(learner.epoch)

        return train(run, folder, resume=resume, after_epoch=after_epoch)
