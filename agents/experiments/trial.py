"""One policy, task and seed: train what learns, then evaluate."""

import dataclasses
import functools
import sys
import tempfile
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from cv2x_env import TASKS, WORLDS, BatchEnv, Policy, WorldSettings, training_seed
from cv2x_env.benchmark.evaluation import Evaluation, as_result, judged
from cv2x_env.benchmark.identity import (
    content_digest,
    describe_scenario,
    input_digests,
    scenario_content,
)
from cv2x_env.benchmark.judge import Episodes, Played
from cv2x_env.benchmark.results import BYTES_KEY, Result
from cv2x_env.benchmark.statistics import mean_estimate, within
from cv2x_env.envs.front import ScenarioLike, scenario_of

from ..loading import Report, Trainable, UserFactory
from ..runs.provenance import users_modules
from ..runs.threads import one_thread
from .entries import Entry, has_no_agent
from .isolation import Preload, in_new_process
from .jobs import Outcome
from .task_spec import TaskSpec

if TYPE_CHECKING:
    from ..runs.learner import Learner

_CURVE_POINTS, _CURVE_EPISODES, _CURVE_SHARE = 5, 100, 4
_Trained = tuple[Policy, dict[str, bytes]]  # with the files of its run folder


def preload_for(factories: list[UserFactory], task_spec: TaskSpec | None = None) -> Preload:
    """What runs of this code can share. The first of it tells the entry."""
    warm_up = None
    if task_spec:
        plain = {k: x for k, x in task_spec.task.scenario.items() if not isinstance(x, dict)}
        warm_up = functools.partial(
            _load_kernels, task_spec.environment, plain, task_spec.interface
        )
    first = factories[0]
    modules = tuple(one.module for one in factories)
    return Preload(first.spec, modules, first.first_imports(), warm_up)


def _load_kernels(environment: str, settings: Mapping[str, object], interface: str | None) -> None:
    if environment in WORLDS:
        with warnings.catch_warnings(action="ignore"):  # each run gives its own
            env = BatchEnv(
                1, WORLDS[environment].settings(**settings).unmixed(), interface=interface
            )
            env.reset(0)
            env.step(
                np.zeros(
                    (1, env.num_agents, *(env.action_space.shape or ())), env.action_space.dtype
                )
            )


def run_trials(*trials: "Trial") -> list[Outcome]:
    """Train once for these, and judge on each one's task.

    Users' code gets a new process. This one, which it never touches, checks its figures.
    """
    first, trained = trials[0], list[_Trained]()
    if not first.factories:
        return [trial._play(trained, keeps_actions=False)[0] for trial in trials]
    answers, warned = in_new_process(
        lambda: [trial._run_and_keep(trained) for trial in trials],
        preload_for(first.factories, first.task_spec),
    )
    return [x._checked(*answer, warned) for x, answer in zip(trials, answers, strict=True)]


@dataclass(frozen=True)
class Trial:
    """It travels to a worker, so it holds references to users' code and none of their objects."""

    entry: Entry
    task_spec: TaskSpec
    described: Mapping[str, object]  # all that tells its policy from others of that name
    seed: int
    episodes: int

    @property
    def factories(self) -> list[UserFactory]:
        """All the user's code that it runs."""
        return [*filter(None, [self.entry.factory]), *self.task_spec.code.factories()]

    def __call__(self) -> Outcome:
        return run_trials(self)[0]

    def _checked(self, outcome: Outcome, played: Played | None, warned: list[str]) -> Outcome:
        result = outcome.result
        if played is not None:
            scenario, first_seed = self.task_spec.open().scenario, training_seed(self.seed)
            played.episodes = Episodes(scenario, result.interface, first_seed, self.episodes)
            columns = played.per_episode().items()
            estimates = {k: within(mean_estimate(x), result.limits(k)) for k, x in columns}
            result = result.with_estimates(estimates)
            if changes := played.changes():
                result = dataclasses.replace(self._as_changed(result), changes=changes)
                change = f"{result.policy} changed the {changes[0]}, so this is not the task"
                warned = [*warned, change]
        return dataclasses.replace(outcome, result=result, warnings=warned)

    def _run_and_keep(self, trained: list[_Trained]) -> tuple[Outcome, Played | None]:
        code, roots = self.task_spec.code, [Path.cwd(), *map(Path, sys.path)]
        can_check = not (code.imports or code.parts)  # the checker would have to import those
        can_check = can_check and not has_no_agent(self.task_spec.open())
        outcome, played = self._play(trained, keeps_actions=can_check)
        # These came as they were at first.
        sent = {Path(one.path).resolve() for one in self.factories if one.path}
        modules = users_modules([*roots, *(path.parent for path in sent)])
        files = {name: x for name, x in modules.items() if Path(name) not in sent}
        outcome = dataclasses.replace(outcome, depends_on={**outcome.depends_on, **files})
        return outcome, played if can_check and not outcome.result.asked_task else None

    def _play(self, trained: list[_Trained], keeps_actions: bool) -> tuple[Outcome, Played]:
        """`trained` holds the policy, once one of the trials that share it has made it."""
        task_spec, task = self.task_spec, self.task_spec.open()
        metrics = {**(task.metrics or {}), **task_spec.code.load_metrics()}
        # Training may fill their caches.
        content = scenario_content(task.scenario)
        digests = {name: content_digest(function) for name, function in metrics.items()}
        curve: dict[int, dict[str, float]] = {}
        judged_in: ScenarioLike

        def judge(
            policy: Policy, count: int, anonymous: bool | None = None, keeps_actions: bool = False
        ) -> tuple[Evaluation, Played]:
            options = (anonymous, False, interface, keeps_actions, metrics)
            return judged(policy, judged_in, task, count, self.seed, *options)

        def report(
            policy: Policy, steps: int, env: BatchEnv | None = None, shares_weights: bool = False
        ) -> None:
            nonlocal judged_in
            if env is not None and env.wrappers():  # with what its wrappers have learnt
                judged_in = env.around(BatchEnv(1, env.scenario, interface=env.interface))
            count = min(self.episodes, _CURVE_EPISODES, max(task.episodes // _CURVE_SHARE, 1))
            # Scrambling plays a whole batch, and changes nothing where all agents share weights.
            evaluation, _ = judge(policy, count, anonymous=False if shares_weights else None)
            sent = evaluation.bytes_uploaded
            curve[int(steps)] = as_result(evaluation).metrics | (
                {} if sent is None else {BYTES_KEY: sent}
            )

        with one_thread():
            given = judged_in = self._environment(task.scenario)
            interface = task_spec.shown(given)
            if isinstance(given, BatchEnv) and not given.wrappers():  # judging needs no reward
                judged_in = BatchEnv(1, task.scenario, interface=given.interface)
            if not (task.trains_on and self.entry.learns):
                trained.append(self._build([given], report))
            elif not trained:  # a curve would be of one task, and the training is for many
                trained.append(self._build(list(map(self._environment, task.trains_on)), None))
            policy, files = trained[-1]
            evaluation, played = judge(policy, self.episodes, keeps_actions=keeps_actions)
        evaluation = dataclasses.replace(
            evaluation, policy=self.entry.name, content=content, metric_digests=digests
        )
        is_held_out = task.trains_on or TASKS.get(task.name, task).trains_on
        if is_held_out and self.entry.learns and not evaluation.trained_on:
            met, source = task.trains_on or [task.scenario], self.entry.source
            takes_one = isinstance(source, UserFactory) and not source.takes_several()
            places = "; ".join(map(describe_scenario, met[:1] if takes_one else met))
            evaluation = dataclasses.replace(evaluation, trained_on=places)
        result = dataclasses.replace(as_result(evaluation), settings=self.described, curve=curve)
        inputs = {vars(task.scenario)[k]: x for k, x in input_digests(task.scenario).items()}
        return Outcome(
            result if evaluation.task else self._as_changed(result), files, inputs
        ), played

    def _environment(self, scenario: WorldSettings) -> ScenarioLike:
        spec = self.task_spec
        return self.entry.environment(scenario, spec.code, spec.interface, spec.keeps_reward)

    def _build(self, envs: list[ScenarioLike], report: Report | None) -> _Trained:
        if not isinstance(source := self.entry.source, Trainable) or has_no_agent(envs[0]):
            return self.entry.load(envs[0], self.seed, report, *envs[1:]), {}
        with tempfile.TemporaryDirectory() as folder:
            policy = self._train(source, envs, report, Path(folder))
            kept = (path for path in Path(folder).glob("[!.]*") if path.stem != "checkpoint")
            return policy, {path.name: path.read_bytes() for path in kept}  # a replay is large

    def _train(
        self, source: Trainable, envs: list[ScenarioLike], report: Report | None, folder: Path
    ) -> Policy:
        from .. import runs

        anonymous, given = self.task_spec.task.anonymous, self.entry.loaded_settings()
        settings = source.kind().settings_for(scenario_of(envs[0]), anonymous, **given)
        epochs = settings.to_dict()["epochs"]
        stages = np.array_split(range(1, epochs + 1), min(_CURVE_POINTS, epochs))
        ends = {int(stage[-1]) for stage in stages}

        def after_epoch(learner: "Learner") -> None:
            if report and learner.epoch in ends:
                steps = int(learner.curve[-1]["steps"])
                report(learner.policy(), steps, learner.env, learner.shares_weights)

        run = runs.Run(source.spec, envs, settings, self.seed)
        return runs.train(run, folder, checkpoint_period_s=np.inf, after_epoch=after_epoch).policy()

    def _as_changed(self, result: Result) -> Result:
        """A run that changed its task gets a table of its own, under a name that says so."""
        asked = self.task_spec.task
        return dataclasses.replace(
            result,
            task=f"{asked.name} (changed)",
            asked_task=asked.name,
            suite="changed",
            task_version=asked.version,
            metric=asked.metric,
            lower_is_better=asked.lower_is_better,
        )
