"""What the interface, its memory and the difference reward are each worth to stock MaskablePPO."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from cv2x_env import TASKS, BatchEnv, BatchWrapper, Scenario, SpaceLayout, evaluate, from_sb3
from cv2x_env.benchmark.results import Stored
from cv2x_env.benchmark.tables import Table
from cv2x_env.core.extras import needs_extra

from ..baselines.arrays import Array
from ..experiments.jobs import Job
from ..loading import load_policy
from ..runs.threads import one_thread
from .shared import Request, Study, job, per_seed, ranged

with needs_extra("sb3"):
    from sb3_contrib import MaskablePPO

    from cv2x_env.adapters.sb3 import PairVecEnv

STEPS = {"light": 100_000, "dense": 100_000, "manhattan-4": 100_000, "sidelink-100": 3200}
_AGENTS_AT_ONCE = 320


class Hyperparameters(NamedTuple):
    """Hyperparameters under SB3's names. With `anneals` the learning rate falls linearly to 0."""

    learning_rate: float = 3e-3
    anneals: bool = True
    n_steps: int = 32
    batch_size: int = 2048
    n_epochs: int = 1
    gamma: float = 0.9
    gae_lambda: float = 0.8


class Variant(NamedTuple):
    """One row of the table. A row without hyperparameters plays the best constant action."""

    interface: str = "shortlist"
    # The reward "own" pays 1 for a satisfied message, and charges nothing for harm.
    reward: str = "difference"
    remembers_period: bool = True
    hyperparameters: Hyperparameters | None = Hyperparameters()
    tasks: Sequence[str] = ("light", "dense")


VARIANTS = {
    "The recipe: the shortlist and the difference reward": Variant(tasks=tuple(STEPS)),
    "with the second set of hyperparameters": Variant(
        hyperparameters=Hyperparameters(1e-3, False, 16, 1024, 1, 0.8, 0.95), tasks=tuple(STEPS)
    ),
    "with the third set": Variant(
        hyperparameters=Hyperparameters(2e-3, True, 64, 4096, 2, 0.95, 0.7), tasks=tuple(STEPS)
    ),
    "No learning: the best constant action": Variant(hyperparameters=None, tasks=tuple(STEPS)),
    "No memory of a period ago": Variant(remembers_period=False),
    "No shortlist: all RBs, with the memory": Variant("per-resource"),
    "No shortlist and no memory: the raw interface": Variant("raw"),
    "No charge for harm: 1 for a satisfied message": Variant(reward="own"),
    "The paper's reward": Variant(reward="paper"),
    "Nothing: the raw interface and the paper's reward": Variant("raw", "paper"),
}


class _Forgetful(Scenario):
    def space_layout(self) -> SpaceLayout:
        return dataclasses.replace(super().space_layout(), period_steps=1, recency=0.85)


class _OwnMessages(BatchWrapper):
    def reward(self, rewards: Array, info: dict[str, Any]) -> Array:
        return info["satisfied"]


def plan(request: Request) -> list[Job]:
    """List a job for each row, task and seed."""
    return [
        job(_run, row=row, task=task, seed=seed, steps=request.budget(STEPS[task]))
        for seed in range(request.seeds)
        for row, variant in VARIANTS.items()
        for task in variant.tasks
    ]


def _run(row: str, task: str, seed: int, steps: int) -> Stored:
    variant = VARIANTS[row]
    known = TASKS[task]
    scenario = (
        known.scenario if variant.remembers_period else _Forgetful(**known.scenario.to_dict())
    )
    copies = max(_AGENTS_AT_ONCE // scenario.num_agents, 1)
    reward = {} if variant.reward == "own" else {"reward": variant.reward}
    env = BatchEnv(copies, scenario.replace(**reward), interface=variant.interface, num_threads=1)
    if variant.hyperparameters is None:
        policy = load_policy("best-constant", env)
    else:
        settings = variant.hyperparameters._asdict()
        rate = settings.pop("learning_rate")
        schedule = (lambda left: rate * left) if settings.pop("anneals") else rate
        vector = PairVecEnv(_OwnMessages(env) if variant.reward == "own" else env, info_keys=())
        with one_thread(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "You have specified a mini-batch size")
            model = MaskablePPO("MlpPolicy", vector, schedule, seed=seed, **settings)
            policy = from_sb3(model.learn(steps * env.num_agents), deterministic=False)
    result = evaluate(policy, scenario, known.episodes, seed, anonymous=known.anonymous)
    return {"score": result.metrics[known.metric]["mean"]}


def tables(results: Sequence[Stored]) -> list[Table]:
    """Make one table, with a row for each variant."""
    rows = [
        [row, *(ranged(per_seed(results, "score", row=row, task=task)) for task in STEPS)]
        for row in VARIANTS
    ]
    return [Table("Each task's score: the mean, and the range over seeds", ["", *STEPS], rows)]


STUDY = Study("ingredients", plan, tables)
