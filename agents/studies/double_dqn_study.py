"""Why `double-dqn` loses to random actions on the Manhattan grid, one change at a time.

Its network, batch and training are cut down, which makes a run some forty times as fast.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cv2x_env import WORLDS, Policy, evaluate, training_seed
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table

from ..experiments.jobs import Job
from ..loading import load_policy
from ..paper.double_dqn import DoubleDQN, DoubleDQNSettings
from ..paper.training_env import TrainingEnv
from .shared import Request, Study, job, per_seed, ranged

# The study asks about the original learner, so it keeps to the original's physics.
(_TASK,) = (task for task in WORLDS["CV2X-Manhattan-v0"].tasks if task.name == "manhattan-4")
_EPISODES = 600
_TEST_EPISODES = 100
_SMALL = {"hidden_units": 128, "deeper_units": (64, 32), "batch_size": 256}
_ONE_DROP = {"world": "persistent", "payloads_per_move": 100}
_DIFFERENCE = {"reward": "difference"}


class Variant(NamedTuple):
    """One row of the table, with its changes to the learner's settings and to the scenario."""

    learner: Mapping[str, object] = {}
    scenario: Mapping[str, object] = {}


_BASELINES = ("random", "fixed-rb")
VARIANTS = {
    "The original's settings": Variant(),
    "One drop, as in the original": Variant(scenario=_ONE_DROP),
    "No ReLU on the output": Variant({"output_relu": False}),
    "Discount 0.5": Variant({"discount": 0.5}),
    "Five updates an episode": Variant({"update_period": 20}),
    "The difference reward": Variant(scenario=_DIFFERENCE),
    "Discount 0.5 and one drop": Variant({"discount": 0.5}, _ONE_DROP),
    "Discount 0.5 and the difference reward": Variant({"discount": 0.5}, _DIFFERENCE),
}
_COLUMNS = {
    "score": "score on fresh drops",
    "delivery_rate": "delivery there",
    "own_drop": "delivery on the one drop",
    "q_value": "mean Q-value",
}


def plan(request: Request) -> list[Job]:
    """List a job for each row and seed."""
    return [
        job(_run, row=row, seed=seed, episodes=request.budget(_EPISODES))
        for seed in range(request.seeds)
        for row in (*_BASELINES, *VARIANTS)
    ]


def _run(row: str, seed: int, episodes: int) -> Stored:
    scenario = _TASK.scenario
    result = {}
    if row in VARIANTS:
        changes, scenario_changes = VARIANTS[row]
        exploring = {"exploration_steps": round(0.8 * episodes * scenario.max_cycles)}
        settings = DoubleDQNSettings(epochs=episodes).replace(**_SMALL, **exploring, **changes)
        learner = DoubleDQN(scenario.replace(**scenario_changes), settings, seed)
        learner.learn()
        policy = learner.policy()
        memory = learner.memory.sample(1000, np.random.default_rng(0))
        values = learner.networks.values(memory["observation"]).amax(dim=-1)
        result["q_value"] = float(values.mean())
    else:
        policy = load_policy(row, scenario, seed)
    if row in _BASELINES or VARIANTS[row].scenario == _ONE_DROP:
        result["own_drop"] = _delivery_on_own_drop(policy, seed)
    metrics = evaluate(policy, _TASK, seed=seed).metrics
    return result | {name: metrics[name]["mean"] for name in ("score", "delivery_rate")}


def _delivery_on_own_drop(policy: Policy, seed: int) -> float:
    """Return the delivery rate in the original's test.

    That test starts from the training's drop, and the vehicles move after each episode.
    """
    env = TrainingEnv(_TASK.scenario.replace(world="persistent"), training_seed(seed))
    return float(np.mean([row["delivery_rate"] for row in env.play(policy, _TEST_EPISODES)]))


def tables(results: Sequence[Stored]) -> list[Table]:
    """Make one table, with a row for each variant."""
    rows = [
        [row, *(ranged(per_seed(results, name, row=row)) for name in _COLUMNS)]
        for row in (*_BASELINES, *VARIANTS)
    ]
    title = "A small double-dqn on version 1 of manhattan-4: the mean, and the range over seeds"
    return [Table(title, ["", *_COLUMNS.values()], rows)]


STUDY = Study("double-dqn", plan, tables)
