"""One policy, task and seed: train what learns, then evaluate."""

import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cv2x_env import BatchEnv, Policy, training_seed
from cv2x_env.benchmark.evaluation import Evaluation, judged
from cv2x_env.benchmark.judge import Episodes, Played
from cv2x_env.benchmark.statistics import mean_estimate

from ..loading import UserFactory
from ..runs.provenance import users_modules
from ..runs.threads import one_thread
from .entries import Entry
from .isolation import in_new_process
from .jobs import Result
from .suites import default_settings
from .task_spec import TaskSpec

_CURVE_POINTS, _CURVE_EPISODES, _CURVE_SHARE = 5, 100, 4
Report = Callable[..., None]  # a policy so far, the steps it has trained on, and perhaps its env
# From a scenario or a BatchEnv, a seed, a Report, and a folder for what it trains.
Builder = Callable[[Any, int, Report, Path], Policy]


def train(
    entry: Entry, anonymous: bool, source: BatchEnv, seed: int, report: Report, folder: Path
) -> Policy:
    """The Builder of a learner."""
    from .. import runs
    from ..runs.learner import Learner

    kind = entry.learner()
    values = default_settings(entry.spec, source.scenario, anonymous, entry.loaded_settings())
    settings = kind.settings_type(**values)
    epochs = settings.to_dict()["epochs"]
    stages = np.array_split(range(1, epochs + 1), min(_CURVE_POINTS, epochs))
    ends = {int(stage[-1]) for stage in stages}

    def after_epoch(learner: Learner) -> None:
        if learner.epoch in ends:
            steps = int(learner.curve[-1]["steps"])
            report(learner.policy(), steps, learner.env, learner.shares_weights)

    run = runs.Run(entry.spec, source, settings, seed)
    return runs.train(run, folder, checkpoint_period_s=np.inf, after_epoch=after_epoch).policy()


@dataclass(frozen=True)
class Trial:
    """It travels to a worker, so it holds references to users' code and none of their objects."""

    entry: Entry
    task_spec: TaskSpec
    build: Builder
    seed: int
    episodes: int

    def run(self) -> Result:
        """In this process."""
        return self._result(*self._play(keeps_actions=False)[::2])

    def run_apart(self) -> Result:
        """In a new process. This one, which the entry never touches, then checks its figures."""
        (result, played), warned = in_new_process(self._run_and_keep)
        if played is not None:
            scenario, first_seed = self.task_spec.open().scenario, training_seed(self.seed)
            played.episodes = Episodes(scenario, result["interface"], first_seed, self.episodes)
            result["metrics"] = {name: mean_estimate(x) for name, x in played.per_episode().items()}
            if changes := played.changes():
                result |= self._as_changed() | {"changes": list(changes)}
                warned.append(
                    f"{self.entry.name} changed the {changes[0]}, so this is not the task"
                )
        return result | {"warnings": warned}

    def _run_and_keep(self) -> tuple[Result, Played | None]:
        code, roots = self.task_spec.code, [Path.cwd(), *map(Path, sys.path)]
        can_check = not (code.imports or code.parts)  # the checker would have to import those
        evaluation, played, extras = self._play(keeps_actions=can_check)
        named = filter(None, [UserFactory.find(self.entry.spec), *code.factories()])
        sent = {Path(one.path).resolve() for one in named if one.path}  # as they were at first
        modules = users_modules([*roots, *(path.parent for path in sent)])
        extras["depends_on"] = {name: x for name, x in modules.items() if Path(name) not in sent}
        return self._result(evaluation, extras), played if can_check and evaluation.task else None

    def _play(self, keeps_actions: bool) -> tuple[Evaluation, Played, Result]:
        curve: list[Result] = []
        source: Any

        def judge(policy: Policy, count: int, **options: Any) -> tuple[Evaluation, Played]:
            options |= {
                "interface": interface,
                "metrics": {**(task.metrics or {}), **task_spec.code.load_metrics()},
            }
            return judged(policy, source, task, count, self.seed, **options)

        def report(
            policy: Policy, steps: int, env: BatchEnv | None = None, shares_weights: bool = False
        ) -> None:
            nonlocal source
            if env is not None and env.wrappers():  # with what its wrappers have learnt
                source = env.around(BatchEnv(1, env.scenario, interface=env.interface))
            count = min(self.episodes, _CURVE_EPISODES, max(task.episodes // _CURVE_SHARE, 1))
            # Scrambling plays a whole batch, and changes nothing where all agents share weights.
            metrics = judge(policy, count, anonymous=False if shares_weights else None)[0].metrics
            curve.append(
                {"steps": int(steps), "metrics": {n: x["mean"] for n, x in metrics.items()}}
            )

        with tempfile.TemporaryDirectory() as folder, one_thread():
            task_spec = self.task_spec
            task = task_spec.open()
            source = self.entry.source(
                task.scenario, task_spec.code, task_spec.interface, task_spec.keeps_reward
            )
            interface = self.task_spec.shown(source)
            given = source
            if isinstance(source, BatchEnv) and not source.wrappers():  # judging needs no reward
                source = BatchEnv(1, task.scenario, interface=source.interface)
            policy = self.build(given, self.seed, report, Path(folder))
            evaluation, played = judge(policy, self.episodes, keeps_actions=keeps_actions)
            kept = (path for path in Path(folder).glob("[!.]*") if path.stem != "checkpoint")
            files = {path.name: path.read_bytes() for path in kept}  # a replay memory is large
        return evaluation, played, {"curve": curve, "files": files}

    def _result(self, evaluation: Evaluation, extras: Result) -> Result:
        result = evaluation.to_dict() | {"policy": self.entry.name} | extras
        return result if evaluation.task else result | self._as_changed()

    def _as_changed(self) -> Result:
        """A run that changed its task gets a table of its own, under a name that says so."""
        asked = self.task_spec.task
        named = {"task": f"{asked.name} (changed)", "asked_task": asked.name, "suite": "changed"}
        return named | {
            "task_version": asked.version,
            "metric": asked.metric,
            "lower_is_better": asked.lower_is_better,
        }
