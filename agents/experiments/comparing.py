"""`compare`, which runs an experiment from its description to its tables and figures."""

import json
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cv2x_env import LinkModel
from cv2x_env.benchmark.own_metrics import OwnMetrics, checked_metrics, free_names
from cv2x_env.benchmark.report import check_report_folder, runs_frame, write_report
from cv2x_env.benchmark.report_sweeps import check_sweep_folder, write_sweep
from cv2x_env.benchmark.results import FORMAT_VERSION, Result, load_results, published_results
from cv2x_env.benchmark.tables import chosen_rows
from cv2x_env.benchmark.tracks import name_on_track
from cv2x_env.core.files import PathLike
from cv2x_env.core.parts import part_name

from ..users_code import Reference, imported
from .jobs import Job, raise_failures, retire_superseded, run_jobs
from .methods import Method, as_list
from .planning import plan
from .problems import Problem
from .running import Packed, run_packed
from .specification import Specification
from .terminal import print_report, print_table
from .track_rules import planned_track

if TYPE_CHECKING:  # pandas is slow to import.
    import pandas as pd


def compare(
    methods: Mapping[str, Method | Any] | Sequence[Method | Any],
    problem: Problem | Sequence[Problem],
    *,
    track: str | Sequence[str] | None = None,
    over: Mapping[str, Iterable[object]] | None = None,
    settings: Mapping[str, object] | None = None,
    seeds: int = 5,
    episodes: int | None = None,
    epochs: int | None = None,
    metrics: OwnMetrics | None = None,
    anonymous: bool = False,
    out: PathLike = "runs/compare",
    rows: Iterable[str] | Mapping[str, str] | None = None,
    baselines: bool = False,
    published: bool = False,
    imports: Sequence[str | Reference] = (),
    jobs: int | None = None,
    scheduler: str | None = None,
    resume: bool = False,
    dry_run: bool = False,
    verbose: bool = False,
) -> "pd.DataFrame":
    """Train and evaluate methods on a problem, and write the tables and figures that compare them.

    Run s of every method trains with seed s, and meets the same evaluation drops. Each run of your
    own code has a process of its own.

    Args:
        methods: The methods to compare, as a list or by name. Each is a `Method`, or just its
            policy.
        problem: A task, an environment id, a scenario or a TOML file, or a list of them.
        track: The track of every method that trains and names no track itself: "guided", "team" or
            "raw". It fixes the interface, the reward and the training budget. A list gives a row
            for each track.
        over: For a sweep, the values of each setting to vary. The first setting is the figures' x
            axis, and a method has a line for each value of the other settings.
        settings: Changed settings, as `--set` takes them. A key is a setting of the problem, or
            else of every method that can take it. "NAME.key" is only for the method of that name.
        seeds: The number of runs of each method at each point.
        episodes: The number of evaluation episodes in each run. By default the task decides.
        epochs: The number of epochs that every learner trains for. The default is as many as fit
            the environment's budget of training steps.
        metrics: Your own metrics by name, as `evaluate` takes them.
        anonymous: Whether to shuffle the agents in every evaluation, as an anonymous task always
            does.
        out: The folder for the results, tables and figures. A second call adds to it.
        rows: The methods that tables and figures show. A mapping gives each a label.
        baselines: Whether to add each task's baselines.
        published: Whether the report also shows the published rows of these tasks.
        imports: Modules or .py files that every run imports first, such as one that registers
            an environment.
        jobs: The number of local processes. By default there is one for each core.
        scheduler: The address of a Dask scheduler, to run on its cluster.
        resume: Whether to reuse the stored runs of your own code. The stored runs of built-in
            policies are always reused.
        dry_run: Whether only to return what each run would do.
        verbose: Whether to print the tables.

    Returns:
        A pandas `DataFrame` with a row for each run. Its columns include `method`, `seed`, each
            swept setting, `track`, `reward`, `interface`, `training_steps` and the metrics.

    Raises:
        ValueError: Before any work, if a setting is wrong or a method cannot take it. After the
            work, if a run failed; the others are stored.

    Examples:
        >>> from cv2x_agents import compare
        >>> over = {"payload_bytes": [1060, 4240]}
        >>> compare(["iql"], "manhattan-4", over=over, seeds=1, dry_run=True)["reward"].tolist()
        ['difference', 'difference']
    """
    import pandas as pd

    modules = imported(imports)
    named = _named_methods(methods)
    swept = {key: _swept_values(key, values) for key, values in (over or {}).items()}
    problems = as_list(problem)
    if swept and len(problems) > 1:
        raise ValueError("a sweep varies one problem: call compare for each, with its own out")
    settings = dict(settings or {})
    for key, value in (("epochs", epochs), ("track", track)):
        if value is not None and settings.setdefault(key, value) != value:
            raise ValueError(f"{key} is given twice")
    metrics = metrics or {}
    checked_metrics({name: x for name, x in metrics.items() if not isinstance(x, Reference)})
    planned = plan(
        named,
        problems,
        over=swept,
        settings=settings,
        seeds=seeds,
        episodes=episodes,
        metrics=metrics,
        anonymous=anonymous,
        baselines=baselines,
        imports=modules,
    )
    tasks = {(one.task.name, one.task.version) for one in planned}
    ours = (
        [r for r in published_results() if (r.task, r.task_version) in tasks] if published else []
    )
    # A baseline is not run again if it is published, and the user neither named nor changed it.
    if named and not metrics:
        done = {(r.row, r.task, r.episodes) for r in ours if r.seed == seeds - 1}
        asked = {*named, *(key.rpartition(".")[0] for key in settings)}
        planned = [
            x for x in planned if x.name in asked or (x.name, x.task.name, x.episodes) not in done
        ]
    folder = Path(out)
    if rows is not None:
        earlier = load_results([folder]) if any(folder.glob("results/*.json")) else []
        lines = [(one.name, one.row_name if swept else _row(one)) for one in planned]
        lines += [(one.policy, one.policy if swept else one.row) for one in ours + earlier]
        chosen = chosen_rows(rows, lines)
        rows = chosen if swept else rows
    if dry_run:
        frame = pd.DataFrame(
            one.summary() | {"track": planned_track(one), "seed": one.seed, **one.swept}
            for one in planned
        )
        if verbose:
            once = frame[frame["seed"] == 0].drop(columns="seed").astype(str)
            once = once.loc[:, (once != "").any()]
            title = f"Runs: {len(frame)} in all, and {seeds} of each line"
            print_table(title, list(once), once.values.tolist())
        return frame

    # A sweep and a benchmark store their runs in the same subfolder, so they would mix them up.
    if (folder / ("leaderboard.md" if swept else "sweep.csv")).exists():
        raise ValueError(f"a sweep and a benchmark cannot share {folder}: write somewhere else")
    if swept:
        check_sweep_folder(folder, metrics)
    else:
        check_report_folder(folder)
    work = list(map(_as_job, planned))
    retire_superseded(work, folder / "results", resume)
    stored, failures = run_jobs(work, folder / "results", jobs, scheduler, resume)
    results = list(map(Result.from_dict, stored))
    if swept:
        raise_failures(failures)
        setting = next(iter(swept))
        points = [(one.swept[setting], x) for one, x in zip(planned, results, strict=True)]
        table = write_sweep(setting, points, folder, rows)
        if verbose:
            print_table(*table)
            print(f"Wrote {folder / 'sweep.csv'}, with a figure of each main metric beside it")
    elif results:
        board = write_report([*load_results([folder]), *ours], folder, rows)
        if verbose:
            print_report(board, folder)
    raise_failures(failures)
    frame = runs_frame(results).rename(columns={"policy": "method"})
    frame["method"] = [one.name for one in planned]
    # The columns `reward` and `interface` already say what was done at each point.
    if "track" in swept:
        frame = frame.drop(columns="track")
    names = free_names(swept.keys() - {"reward", "interface"}, frame)
    for place, key in enumerate((key for key in swept if key in names), start=1):
        frame.insert(place, names[key], [one.swept[key] for one in planned])
    return frame


def _row(one: Specification) -> str:
    return name_on_track(one.row_name, one.track)


def _named_methods(methods: Any) -> dict[str, Method]:
    """Return the methods by name. In a list, a method takes its policy's name."""
    given = methods.values() if isinstance(methods, Mapping) else as_list(methods)
    whole = [one if isinstance(one, Method) else Method(one) for one in given]
    policies = [one.policy for one in whole]
    names = [part_name(policy) if callable(policy) else str(policy) for policy in policies]
    names = list(map(str, methods)) if isinstance(methods, Mapping) else names
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(f"two policies are named {name!r}")
    return dict(zip(names, whole, strict=True))


def _swept_values(key: str, values: Any) -> list[object]:
    """Check a setting's swept values, and turn NumPy's numbers into ones that JSON can store."""
    given = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    if not given:
        raise ValueError(f"a sweep needs a list of values for {key}, not {values!r}")
    names = [part_name(one) for one in given if callable(one) or isinstance(one, LinkModel)]
    for name in (name for name in names if names.count(name) > 1):
        raise ValueError(
            f"the sweep repeats a value of {key}: two are named {name}. Give each a __name__ of "
            'its own, such as self.__name__ = f"{gain_db} dB"'
        )
    return [value.tolist() if hasattr(value, "tolist") else value for value in given]


def _as_job(one: Specification) -> Job:
    request = {
        "policy": one.row_name,
        "asked_track": one.track,
        "task": one.task.name,
        "seed": one.seed,
    }
    training = json.dumps([one.training_key(), one.seed])
    packed = Packed.of(one)
    return Job(
        f"{_row(one)} {one.task.name} seed {one.seed}",
        FORMAT_VERSION,
        request | {"specification": one.to_dict()},
        packed,
        users_code=packed.is_users,
        is_study=False,
        together=(training, run_packed) if one.trains_elsewhere else None,
    )
