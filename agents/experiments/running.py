"""Running a specification, which trains the policy if it learns, and then evaluates it."""

import dataclasses
import pickle
import sys
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

import cloudpickle
import numpy as np

from cv2x_env import WORLDS, BatchEnv, Policy, WorldSettings, register, training_seed
from cv2x_env.benchmark.evaluation import Evaluation, play
from cv2x_env.benchmark.evaluator import Episodes, Played
from cv2x_env.benchmark.identity import (
    describe_scenario,
    input_digests,
    wrapper_digest,
)
from cv2x_env.benchmark.marks import paid_by, trained_there, with_met_drops
from cv2x_env.benchmark.results import BYTES_KEY, Result, Stored
from cv2x_env.benchmark.task_rules import task_of
from cv2x_env.benchmark.tracks import TRACKS
from cv2x_env.core.policy import PolicyInfo
from cv2x_env.envs.api import ScenarioLike
from cv2x_env.envs.mixed import has_no_agent

from ..catalogue import learner_class
from ..loading import built_in_policy
from ..runs.threads import one_thread
from ..users_code import Reference, Report, call_factory, loaded, loaded_parts
from .isolation import in_new_process
from .problems import PlainProblem
from .provenance import users_modules
from .specification import Specification
from .track_rules import with_track

if TYPE_CHECKING:  # These imports need torch.
    from ..runs.learner import Learner
    from ..runs.run import Run

_CURVE_POINTS = 5
_CURVE_EPISODES = 100
_CURVE_SHARE = 4  # A point of a curve takes at most a quarter of the task's episodes.
Files = dict[str, bytes]  # These are the contents of a run folder's files, by name.


def run(specifications: Sequence[Specification]) -> list[tuple[Result, Played, Stored]]:
    """Make the policy once, from the first specification, and evaluate it under each of them.

    Returns:
        For each specification its result, what was played, and the files that it made and read.
    """
    first = specifications[0]
    # An environment that the user's script defines is not registered in a new process.
    if first.scenario.definition.id not in WORLDS:
        register(first.scenario.definition)
    # Training may change what the user's code holds, so its digests are taken first.
    described = [one.method_settings() for one in specifications]
    wrappers = BatchEnv(1, first.environment()).wrappers() if first.wrappers else []
    digests = {type(wrapper).__name__: wrapper_digest(wrapper) for wrapper in wrappers}
    curve: dict[int, dict[str, float]] = {}

    def report(policy: Policy, steps: int, learner: "Learner | None" = None) -> None:
        curve[int(steps)] = _curve_point(first, policy, learner)

    with one_thread():
        # A training on other scenarios serves several problems, so it has no learning curve.
        policy, files = make_policy(first, None if first.trains_elsewhere else report)
        keeps_actions = bool(first.users_code())
        played = [evaluate(one, policy, keeps_actions=keeps_actions) for one in specifications]
    outcomes = []
    for one, settings, (evaluation, episodes) in zip(
        specifications, described, played, strict=True
    ):
        result = dataclasses.replace(
            evaluation.result, settings=settings, curve=curve, wrapper_digests=digests
        )
        more = {"files": files, "depends_on": _files_read(one)}
        outcomes.append((with_track(one, result, PolicyInfo.of(policy).interface), episodes, more))
    return outcomes


def make_policy(specification: Specification, report: Report | None = None) -> tuple[Policy, Files]:
    """Build or train the policy. Return it, and for a learner also its run folder's files."""
    policy = specification.policy
    seed = specification.seed
    if has_no_agent(specification.scenario):  # The policy runs no agent, so any policy will do.
        return built_in_policy("uniform", specification.scenario, seed, {}), {}
    if specification.kind == "learner":
        return _train(specification, report)
    settings = loaded_parts(specification.settings)
    if specification.kind == "rule":
        environment = specification.environment()
        return built_in_policy(policy, environment, seed, settings, specification.task), {}
    if specification.kind == "stored":
        return policy.with_parts(**settings).build(specification.scenario), {}
    if specification.kind == "policy":
        return loaded(policy), {}
    envs = list(map(specification.environment, specification.training or [specification.scenario]))
    return call_factory(loaded(policy), envs, seed, settings, report), {}


def learners_run(specification: Specification) -> "Run":
    """Return the `Run` that describes the training of this specification's learner."""
    from ..runs.run import Run

    name = str(specification.origin["learner"])
    policy = specification.policy
    learner = learner_class(policy) if isinstance(policy, str) else loaded(policy)
    settings = learner.settings_type(**loaded_parts(specification.settings))
    envs = list(map(specification.environment, specification.training))
    return Run(name, envs, settings, specification.seed)


def _train(specification: Specification, report: Report | None) -> tuple[Policy, Files]:
    from ..runs.training import train

    planned = learners_run(specification)
    epochs = range(1, vars(planned.settings)["epochs"] + 1)
    ends = {int(stage[-1]) for stage in np.array_split(epochs, min(_CURVE_POINTS, len(epochs)))}

    def after_epoch(learner: "Learner") -> None:
        if report and learner.epoch in ends:
            report(learner.policy(), int(learner.curve[-1]["steps"]), learner)

    with tempfile.TemporaryDirectory() as folder:
        learner = train(planned, folder, checkpoint_period_s=np.inf, after_epoch=after_epoch)
        # The checkpoint is left out, since a replay memory is large.
        kept = (path for path in Path(folder).glob("[!.]*") if path.stem != "checkpoint")
        return learner.policy(), {path.name: path.read_bytes() for path in kept}


def _curve_point(
    specification: Specification, policy: Policy, learner: "Learner | None"
) -> dict[str, float]:
    task = specification.task
    # Shuffling needs a whole batch. If all agents share their weights, it changes only which agent
    # gets which of the policy's random draws.
    is_shuffled = task.anonymous and not (learner and learner.shares_weights)
    task = dataclasses.replace(task, name="", anonymous=is_shuffled)
    brief = dataclasses.replace(specification, task=task, episodes=_curve_episodes(specification))
    result = evaluate(brief, policy)[0].result
    sent = {} if result.bytes_uploaded is None else {BYTES_KEY: result.bytes_uploaded}
    return result.metrics | sent


def _curve_episodes(specification: Specification) -> int:
    """Return how many of the final evaluation's episodes a point of the curve uses.

    The first few random drops are a fair sample of all. The first few of a fixed set are not, as
    every seed takes them in the same order. On a fixed set the curve therefore uses every episode.
    """
    task = specification.task
    count = specification.episodes or task.episodes
    if task.scenario.fixed_drops(evaluation=True):
        return count
    usual = task.episodes
    if all(task.name != one.name for one in task.scenario.definition.tasks):
        usual = max(usual, task_of(task.scenario, task.anonymous).episodes)
    return min(count, _CURVE_EPISODES, max(usual // _CURVE_SHARE, 1))


def evaluate(
    specification: Specification, policy: Policy, records: bool = False, keeps_actions: bool = False
) -> tuple[Evaluation, Played]:
    """Evaluate the policy that was made for this specification."""
    declared = PolicyInfo.of(policy)
    for key, asked in specification.asked.items():
        is_wrapped = f"({asked})" in str(vars(declared)[key])  # `paid_by` writes "Wrapper(reward)".
        if vars(declared)[key] not in (None, asked) and not is_wrapped:
            stated = f"{key}={vars(declared)[key]}"
            raise ValueError(f"{specification.name} trained with {stated}, and not with {asked}")
    task = specification.task
    task = dataclasses.replace(
        task, metrics={k: loaded(x) for k, x in (task.metrics or {}).items()}
    )
    source: ScenarioLike = specification.scenario
    interface = specification.interface
    if specification.track and interface == TRACKS[specification.track].interface:
        interface = declared.interface or interface  # With another one, its row is open.
    if specification.wrappers:
        source = specification.environment()
        interface = interface and BatchEnv(1, source).interface
    given = (specification.episodes, specification.seed, interface, records, keeps_actions)
    evaluation, played = play(policy, source, task, *given)
    result = dataclasses.replace(evaluation.result, policy=specification.row_name)
    if isinstance(task, PlainProblem):
        result = dataclasses.replace(result, task_episodes=None)
    if specification.training:
        result = _with_training(specification, result)
    return dataclasses.replace(evaluation, result=result), played


def _with_training(specification: Specification, result: Result) -> Result:
    """Add the reward and the training scenarios that the run was given to its result."""
    training = specification.training
    if specification.wrappers:
        wrappers = BatchEnv(1, specification.environment()).reward_wrappers()
        result = dataclasses.replace(result, reward=paid_by(result.reward, wrappers))
    given_places = "; ".join(map(describe_scenario, training))
    if specification.kind == "factory" and result.trained_on not in (None, given_places):
        return result
    drops = [key for one in training for key in one.fixed_drops()]
    places = with_met_drops(result.trained_on or given_places, drops, specification.scenario)
    # A factory may not have trained on what it was given. So the result names those scenarios only
    # if they should have been held out.
    if trained_there(specification.task.name, places):
        return dataclasses.replace(result, trained_on=places)
    return result


def _files_read(specification: Specification) -> Mapping[str, str | None]:
    """Return the digests of the scenario's files and of the user's modules, by path."""
    scenario = specification.scenario
    files = {vars(scenario)[name]: digest for name, digest in input_digests(scenario).items()}
    code = specification.users_code()
    # These files were sent as source text, which was read when the command began.
    sent = {Path(one.path).resolve() for one in code if isinstance(one, Reference) and one.path}
    folders = [Path.cwd(), *map(Path, sys.path), *(path.parent for path in sent)]
    modules = users_modules(folders) if code else {}
    return files | {name: digest for name, digest in modules.items() if Path(name) not in sent}


@dataclass(frozen=True)
class Packed:
    """A specification that a worker can hold without importing any of the user's code."""

    content: bytes
    is_users: bool
    imports: tuple[Reference, ...]
    environment: str
    seed: int
    episodes: int
    # The replay check runs on this scenario. It is None if the scenario holds the user's code.
    plain_scenario: WorldSettings | None

    @classmethod
    def of(cls, one: Specification) -> Self:
        """Pickle a specification, and keep beside it what a worker needs to start and check it."""
        scenario = one.task.scenario
        is_ours = scenario.definition.simulator.__module__.startswith("cv2x_env.")
        is_ours = is_ours and type(scenario).__module__.startswith("cv2x_env.")
        can_check = is_ours and not scenario.parts() and not has_no_agent(scenario)
        return cls(
            cloudpickle.dumps(one),
            bool(one.users_code()),
            one.imports,
            scenario.definition.id,
            one.seed,
            one.episodes or one.task.episodes,
            scenario if can_check else None,
        )

    def __call__(self) -> Stored:
        return run_packed(self)[0]


def run_packed(*packed: Packed) -> list[Stored]:
    """Run specifications that share one training, and return each result as JSON values.

    A user's code runs in a new process. The calling process, which that code never touches, then
    checks its results by replaying its actions.
    """
    first = packed[0]

    def unpack_and_run() -> list[tuple[Result, Played | None, Stored]]:
        outcomes = run([pickle.loads(one.content) for one in packed])
        return [
            (result, played if one.is_users and one.plain_scenario else None, more)
            for one, (result, played, more) in zip(packed, outcomes, strict=True)
        ]

    if first.is_users:
        outcomes = in_new_process(unpack_and_run, first.imports, first.environment)
    else:
        outcomes = unpack_and_run()
    stored = []
    for one, (result, played, more) in zip(packed, outcomes, strict=True):
        if played and one.plain_scenario and not result.changes:
            power = {k: x for k, x in (result.scenario or {}).items() if k == "continuous_power"}
            scenario = one.plain_scenario.replace(**power)
            played.episodes = Episodes(
                scenario, result.interface, training_seed(one.seed), one.episodes
            )
            result = result.measured(played.per_episode()).changed(played.changes())
        stored.append({k: x for k, x in result.to_dict().items() if k != "specification"} | more)
    return stored
