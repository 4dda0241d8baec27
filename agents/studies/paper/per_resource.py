"""The paper's three main claims again, with the per-resource interface and network.

Its drops, seeds, evaluations and margins are those of `plan` and `claims`, at 10 pairs.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cv2x_env import TASKS, evaluate
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table
from cv2x_env.core.arrays import Array

from ...experiments.jobs import Job
from ..shared import Request, Study, job, per_seed, worded
from .claims import CLOSE, MATTERS, Claim, as_table
from .measurements import NAMES
from .plan import Budget
from .trials import TURNS_ONLY, make_learner, train_and_evaluate

_FEDERATED = "federated-dqn"
_NO_TURNS = f"{_FEDERATED} without turns"
_ALONE = f"{_FEDERATED} without averaging"
_MODE_RIVALS = [(f"dqn{how}", f"dqn-no-mode{how}") for how in ("", " through the shortlist")]
_ON_RELAY = [method for rivals in _MODE_RIVALS for method in rivals]
_CHANGES: dict[str, dict[str, Any]] = {
    _NO_TURNS: {"take_turns": False},
    _ALONE: {"averaging_period": 10**9},
    **{method: {"interface": "shortlist"} for method in _MODE_RIVALS[1]},
}
_RULES = ("centralized", TURNS_ONLY)
_REWARDS = ("paper", "difference")
_NO_TURNS_REWARDS = (*_REWARDS, "local")
_MEASURES = ("satisfied_rate", "sum_capacity")
_TASK_MEASURES = ("fair_score", "v2i_mode_share")
# These rows are the methods in the paper's setting, each with the reward that it trains on.
_ROWS = (
    *((rule, "none") for rule in _RULES),
    *((method, reward) for reward in _REWARDS for method in ("dqn", "dqn-no-mode", _FEDERATED)),
    *((_NO_TURNS, reward) for reward in _NO_TURNS_REWARDS),
)


def plan(request: Request) -> list[Job]:
    """List all jobs."""
    jobs = []
    for seed in range(request.seeds):
        for method, reward in _ROWS:
            epochs = request.budget(Budget().epochs)
            jobs.append(
                job(_as_in_the_paper, method=method, reward=reward, seed=seed, epochs=epochs)
            )
        for task, methods, epochs in (
            ("relay", _ON_RELAY, 80),
            ("light", (_FEDERATED, _ALONE), 60),
        ):
            jobs += [
                job(_on_a_task, task=task, method=method, seed=seed, epochs=request.budget(epochs))
                for method in methods
            ]
    return jobs


def _options(method: str) -> dict[str, Any]:
    return {"interface": "per-resource", "hidden_units": 64} | _CHANGES.get(method, {})


def _as_in_the_paper(method: str, reward: str, seed: int, epochs: int) -> Stored:
    lengths = (epochs, min(Budget().evaluation_windows, epochs), Budget().evaluated_epochs)
    if method in _RULES:
        return train_and_evaluate(method, {}, seed, *lengths)
    name = method.split()[0]
    return train_and_evaluate(name, {"reward": reward}, seed, *lengths, **_options(method))


def _on_a_task(task: str, method: str, seed: int, epochs: int) -> Stored:
    """Train on a task, and return each measure as a list.

    On `light` it is evaluated ten times during the training, and on `relay` once at the end.
    """
    scenario = TASKS[task].scenario.replace(reward="difference")
    learner = make_learner(method.split()[0], scenario, seed, epochs=epochs, **_options(method))
    points, episodes = (10, 16) if task == "light" else (1, None)
    curve = []
    for stage in np.array_split(range(epochs), min(points, epochs)):
        learner.learn(len(stage))
        metrics = evaluate(learner.policy(), task, episodes, seed).metrics
        counts = {name: learner.curve[-1].get(name, 0) for name in ("steps", "bytes_uploaded")}
        curve.append(counts | {name: metrics[name]["mean"] for name in _TASK_MEASURES})
    return {name: [point[name] for point in curve] for name in curve[0]}


def _claims(results: Sequence[Stored]) -> Iterator[Claim]:
    def claim(statement: str, method: str, rival: str, reward: str, measure: str) -> Claim:
        ours = per_seed(results, measure, method=method, reward=reward)
        theirs = per_seed(
            results, measure, method=rival, reward="none" if rival in _RULES else reward
        )
        found = Claim(statement, f"lead in {NAMES[measure]}, {reward} reward", ours - theirs)
        if rival == "centralized":
            return found._replace(at_least=-CLOSE[measure])
        return found._replace(matters=MATTERS[measure])

    for point in itertools.product(_REWARDS, _MEASURES):
        for method in ("dqn", _FEDERATED):
            yield claim(f"{method} is close to centralized", method, "centralized", *point)
        yield claim("Mode selection helps dqn", "dqn", "dqn-no-mode", *point)
        yield claim("Learning adds to taking turns", _FEDERATED, TURNS_ONLY, *point)
    for point in itertools.product(_NO_TURNS_REWARDS, _MEASURES):
        yield claim(f"{_NO_TURNS} is close to centralized", _NO_TURNS, "centralized", *point)
    for rivals in _MODE_RIVALS:
        ours, theirs = (_on_relay(results, "fair_score", method) for method in rivals)
        statement = f"On relay, mode selection helps {rivals[0]}"
        quantity = "lead in fair_score, difference reward"
        yield Claim(statement, quantity, ours - theirs, matters=MATTERS["satisfied_rate"])


def _on_relay(results: Sequence[Stored], measure: str, method: str) -> Array:
    return per_seed(results, measure, task="relay", method=method)[:, -1]


def tables(results: Sequence[Stored]) -> list[Table]:
    """Make the tables of the claims, of each method's figures, and of the gain from averaging."""
    figures = [
        [
            method,
            reward,
            *(worded(per_seed(results, x, method=method, reward=reward)) for x in _MEASURES),
        ]
        for method, reward in _ROWS
    ]
    on_relay = [
        [method, *(worded(_on_relay(results, x, method)) for x in _TASK_MEASURES)]
        for method in _ON_RELAY
    ]
    steps, uploaded, together = (
        per_seed(results, measure, task="light", method=_FEDERATED).T
        for measure in ("steps", "bytes_uploaded", "fair_score")
    )
    alone = per_seed(results, "fair_score", method=_ALONE).T
    averaging = [
        [
            f"{count[0]:,.0f}",
            f"{sent.mean() / 1e6:.0f}",
            *map(worded, (ours, theirs, ours - theirs)),
        ]
        for count, sent, ours, theirs in zip(steps, uploaded, together, alone, strict=True)
    ]
    header = ["subframes", "MB uploaded", "with averaging", "without", "lead"]
    return [
        as_table("The main claims, with the per-resource network", _claims(results)),
        Table(
            "Each method at 10 pairs", ["method", "reward", "satisfied rate", "capacity"], figures
        ),
        Table("Each method on relay", ["method", "fair_score", "share in V2I mode"], on_relay),
        Table("What averaging buys: fair_score of federated-dqn on light", header, averaging),
    ]


STUDY = Study("per-resource", plan, tables, 6, 2)
