"""`cv2x evaluate`."""

import contextlib
import sys
from json import dumps

from cv2x_env import TASKS, evaluate
from cv2x_env.benchmark.evaluation import MAX_EPISODES
from cv2x_env.benchmark.statistics import format_estimate
from cv2x_env.policy import PolicyError
from cv2x_env.seeds import MAX_RUN_SEED
from cv2x_env.settings import whole_number

from ..loading import load_policy
from ..terminal import print_table
from .options import WorldOptions


def command(
    policy: str,
    /,
    *,
    world: WorldOptions | None = None,
    episodes: int = 1000,
    seed: int = 0,
    json: bool = False,
) -> None:
    """Judge a policy on evaluation worlds.

    Parameters
    ----------
    policy
        A name from `cv2x list`, a run folder, or module:factory.
    episodes
        One in each of this many worlds.
    seed
        Chooses the worlds; they are the same for every policy.
    json
        Print only JSON.
    """
    world = world or WorldOptions()
    whole_number("episodes", episodes, 1, MAX_EPISODES)
    whole_number("seed", seed, 0, MAX_RUN_SEED)
    scenario = world.resolve_for(policy, TASKS["k20" if world.trace is None else "k10"].scenario)
    task = next((name for name, task in TASKS.items() if task.scenario == scenario), None)
    with contextlib.redirect_stdout(sys.stderr):  # a policy's own prints must not spoil the JSON
        acting = load_policy(policy, scenario, seed)
        try:
            result = evaluate(acting, task, episodes, seed, scenario=None if task else scenario)
        except PolicyError as error:  # what it is called may be no more than <lambda>
            raise PolicyError(f"{policy}: {error}") from error
    if json:
        print(dumps(result.to_dict() | {"policy": policy}))
        return
    title = f"{policy}{' (centralized)' * result.centralized} on {task or 'the scenario'}"
    rows = [[name, format_estimate(estimate)] for name, estimate in result.metrics.items()]
    print_table(f"{title}, {episodes} episodes", ["metric", "mean [95% interval]"], rows)
