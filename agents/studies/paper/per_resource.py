"""The paper's three main claims again, with the per-resource interface and network.

Its worlds, seeds, judging and margins are those of `plan` and `claims`, at 10 pairs.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cv2x_env import TASKS, BatchEnv, Scenario, evaluate
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table

from ...baselines.arrays import Array
from ...catalogue import LEARNERS, learner_class
from ...experiments.intervals import worded
from ...experiments.jobs import Job
from ...runs.learner import Learner
from .claims import CLOSE, MATTERS, Claim, as_table
from .measurements import NAMES
from .plan import Budget
from .trials import TURNS_ONLY, train_and_judge

FORMAT_VERSION = 1
_FEDERATED, _REWARDS = "federated-dqn", ("paper", "difference")
_NO_TURNS, _ALONE = f"{_FEDERATED} without turns", f"{_FEDERATED} without averaging"
_CHANGES: dict[str, dict[str, Any]] = {
    _NO_TURNS: {"take_turns": False},
    _ALONE: {"averaging_period": 10**9},
}
_SHORTLIST = " through the shortlist"
_MODE_RIVALS = [(f"dqn{how}", f"dqn-no-mode{how}") for how in ("", _SHORTLIST)]
_NO_TURNS_REWARDS = (*_REWARDS, "local")
_HIDDEN_UNITS, _RATE = 64, "satisfied_rate"
_MEASURES, _TASK_MEASURES = (_RATE, "sum_capacity"), ("fair_score", "v2i_mode_share")
_TASK_EPOCHS, _CURVE_POINTS, _CURVE_EPISODES = {"relay": 80, "light": 60}, 10, 16
_RUNS = (
    *(("paper", method, "paper") for method in ("centralized", TURNS_ONLY)),
    *(
        ("paper", method, reward)
        for reward in _REWARDS
        for method in ("dqn", "dqn-no-mode", _FEDERATED)
    ),
    *(("paper", _NO_TURNS, reward) for reward in _NO_TURNS_REWARDS),
    *(("relay", method, "difference") for rivals in _MODE_RIVALS for method in rivals),
    *(("light", method, "difference") for method in (_FEDERATED, _ALONE)),
)


def plan(seeds: int, share: float = 1.0) -> list[Job]:
    """Every run, each with this share of the training."""
    jobs = []
    for seed in range(seeds):
        for world, method, reward in _RUNS:
            epochs = max(round(_TASK_EPOCHS.get(world, Budget().epochs) * share), 1)
            request: dict[str, Any] = {
                "world": world,
                "method": method,
                "reward": reward,
                "seed": seed,
                "epochs": epochs,
            }
            work = functools.partial(
                _in_the_papers_world if world == "paper" else _on_a_task, **request
            )
            jobs.append(
                Job(f"{world} {method} {reward} seed {seed}", FORMAT_VERSION, request, work)
            )
    return jobs


def _settings(method: str, epochs: int) -> Any:
    kind = learner_class(method.split()[0]).settings_type
    return kind(epochs=epochs, hidden_units=_HIDDEN_UNITS, **_CHANGES.get(method, {}))  # type: ignore[call-arg]


def _in_the_papers_world(world: str, method: str, reward: str, seed: int, epochs: int) -> Stored:
    scenario, budget = Scenario(world="persistent", steady=True).replace(reward=reward), Budget()
    judging = (seed, epochs, min(budget.stretches, epochs), budget.judged_epochs, False)
    if (name := method.split()[0]) not in LEARNERS:
        return train_and_judge(method, scenario, None, *judging)["judged"]
    source = BatchEnv(1, scenario, interface="per-resource")
    return train_and_judge(name, source, _settings(method, epochs), *judging)["judged"]


def _on_a_task(world: str, method: str, reward: str, seed: int, epochs: int) -> Stored:
    interface = "shortlist" if method.endswith(_SHORTLIST) else "per-resource"
    source = BatchEnv(1, world, interface=interface, reward=reward)
    learner: Learner = learner_class(method.split()[0])(source, _settings(method, epochs), seed)
    curve = []
    for stage in np.array_split(
        range(epochs), min(_CURVE_POINTS if world == "light" else 1, epochs)
    ):
        learner.learn(len(stage))
        episodes = _CURVE_EPISODES if world == "light" else TASKS[world].episodes
        metrics = evaluate(learner.policy(), world, episodes, seed).metrics
        counts = {name: learner.curve[-1].get(name, 0) for name in ("steps", "bytes_uploaded")}
        curve.append(counts | {name: metrics[name]["mean"] for name in _TASK_MEASURES})
    return curve[-1] | {"curve": curve}


def tables(results: Sequence[Stored]) -> list[Table]:
    """The claims, each method's figures, and what averaging buys."""

    def runs(world: str, method: str, reward: str) -> list[Stored]:
        key = (world, method, reward if method.split()[0] in LEARNERS else "paper")
        found = (r for r in results if (r["world"], r["method"], r["reward"]) == key)
        return sorted(found, key=lambda run: run["seed"])

    def of(measure: str, method: str, reward: str, world: str = "paper") -> Array:
        return np.array([run[measure] for run in runs(world, method, reward)], float)

    def is_close(method: str, measure: str, reward: str) -> Claim:
        lead = of(measure, method, reward) - of(measure, "centralized", reward)
        quantity = f"lead in {NAMES[measure]}, {reward} reward"
        return Claim(f"{method} is close to centralized", quantity, lead, -CLOSE[measure])

    def claims() -> Iterator[Claim]:
        for reward, measure in itertools.product(_REWARDS, _MEASURES):
            yield from (is_close(method, measure, reward) for method in ("dqn", _FEDERATED))
            for statement, method, rival in (
                ("Mode selection helps dqn", "dqn", "dqn-no-mode"),
                ("Learning adds to taking turns", _FEDERATED, TURNS_ONLY),
            ):
                lead = of(measure, method, reward) - of(measure, rival, reward)
                quantity = f"lead in {NAMES[measure]}, {reward} reward"
                yield Claim(statement, quantity, lead, matters=MATTERS[measure])
        for reward, measure in itertools.product(_NO_TURNS_REWARDS, _MEASURES):
            yield is_close(_NO_TURNS, measure, reward)
        for rivals in _MODE_RIVALS:
            ours, theirs = (of("fair_score", one, "difference", "relay") for one in rivals)
            statement = f"On relay, mode selection helps {rivals[0]}"
            quantity = "lead in fair_score, difference reward"
            yield Claim(statement, quantity, ours - theirs, matters=MATTERS[_RATE])

    figures = [
        [
            method,
            reward if method.split()[0] in LEARNERS else "none",
            *(worded(of(m, method, reward)) for m in _MEASURES),
        ]
        for world, method, reward in _RUNS
        if world == "paper"
    ]
    header = ["method", "reward", NAMES[_RATE], NAMES["sum_capacity"]]
    on_relay = [
        [method, *(worded(of(m, method, reward, world)) for m in _TASK_MEASURES)]
        for world, method, reward in _RUNS
        if world == "relay"
    ]
    curves = {
        method: [run["curve"] for run in runs("light", method, "difference")]
        for method in (_FEDERATED, _ALONE)
    }
    return [
        as_table("The main claims, with the per-resource network", claims()),
        Table("Each method at 10 pairs", header, figures),
        Table("Each method on relay", ["method", "fair_score", "share in V2I mode"], on_relay),
        _averaging(curves[_FEDERATED], curves[_ALONE]),
    ]


def _averaging(together: list[list[Stored]], alone: list[list[Stored]]) -> Table:
    ours, theirs = (
        np.array([[p["fair_score"] for p in curve] for curve in x]) for x in (together, alone)
    )
    rows = [
        [
            f"{point['steps']:,}",
            f"{np.mean([curve[at]['bytes_uploaded'] for curve in together]) / 1e6:.0f}",
            *map(worded, (ours[:, at], theirs[:, at], ours[:, at] - theirs[:, at])),
        ]
        for at, point in enumerate(together[0])
    ]
    header = ["subframes", "MB uploaded", "with averaging", "without", "lead"]
    return Table("What averaging buys: fair_score of federated-dqn on light", header, rows)
