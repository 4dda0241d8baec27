"""Giving a world its fronts."""

import gymnasium
import pettingzoo

from ..core.registry import WORLDS, Task, World, add_task, add_world
from .parallel import env, parallel_env
from .team import TEAM_ID


def register(world: World | Task) -> None:
    """Make a world known to the fronts, `evaluate`, the reports, Gymnasium and PettingZoo.

    Args:
        world: A `World` with its tasks; or one more `Task` on a known world, whose baselines and
            learners it keeps.

    Raises:
        ValueError: If its id or a task's name is taken.
    """
    if isinstance(world, Task):
        return add_task(world)
    is_new = world.id not in WORLDS
    add_world(world)
    if is_new:
        named = {"environment": world.id}
        gymnasium.register(
            world.id,
            entry_point="cv2x_env.envs.central:GymEnv",
            vector_entry_point="cv2x_env.envs.vector:VectorEnv",
            kwargs=named,
        )
    if is_new and hasattr(pettingzoo, "register"):  # from PettingZoo 1.27 on
        pettingzoo.register("parallel", world.id, parallel_env, kwargs=named)
        pettingzoo.register("aec", world.id, env, kwargs=named)


def register_team() -> None:
    """One id for every world. Gymnasium's checker would warn of its list of rewards."""
    gymnasium.register(TEAM_ID, "cv2x_env.envs.team:TeamEnv", disable_env_checker=True)
