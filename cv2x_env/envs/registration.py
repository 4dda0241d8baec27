"""Making an environment known to this package, to Gymnasium and to PettingZoo."""

import contextlib
from typing import Self

import gymnasium
import pettingzoo

from ..core.registry import TASKS, WORLDS, Task, World, add_environment, add_task
from .parallel import env, parallel_env
from .team import TEAM_ID


class _EntryPoint(str):
    """Gymnasium sends a spawned worker the spec alone, so this takes the user's tasks along."""

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        ours = [x for x in WORLDS.values() if x.settings.__module__.startswith("cv2x_env.")]
        known = {name for world in ours for name in (world.id, *(x.name for x in world.tasks))}
        sent = {}
        for name, one in (*WORLDS.items(), *TASKS.items()):
            if name not in known:
                with contextlib.suppress(Exception):  # it stays unknown there, which is an error
                    sent[name] = cloudpickle.dumps(one)
        return _in_worker, (str(self), sent)


def _in_worker(entry_point: str, sent: dict[str, bytes]) -> _EntryPoint:
    import cloudpickle

    for name, content in sent.items():
        if name not in WORLDS and name not in TASKS:
            with contextlib.suppress(Exception):  # it may not even be needed
                register(cloudpickle.loads(content))  # from the process that started this one
    return _EntryPoint(entry_point)


def register(world: World | Task) -> None:
    """Make an environment known to the APIs, `evaluate`, the reports, Gymnasium and PettingZoo.

    Args:
        world: A `World` with its tasks; or one more `Task` on a known world, whose baselines and
            learners it keeps.

    Raises:
        ValueError: If its id or a task's name is taken.
    """
    if isinstance(world, Task):
        add_task(world)
        return
    is_new = world.id not in WORLDS
    add_environment(world)
    for earlier in world.earlier_versions:
        register(earlier)
    if not is_new:
        return
    named = {"environment": world.id}
    gymnasium.register(
        world.id,
        entry_point=_EntryPoint("cv2x_env.envs.central:GymEnv"),
        vector_entry_point=_EntryPoint("cv2x_env.envs.vector:VectorEnv"),
        kwargs=named,
    )
    if hasattr(pettingzoo, "register"):  # from PettingZoo 1.27 on
        pettingzoo.register("parallel", world.id, parallel_env, kwargs=named)
        pettingzoo.register("aec", world.id, env, kwargs=named)


def register_team() -> None:
    """One id for every world. Gymnasium's checker would warn of its list of rewards."""
    gymnasium.register(TEAM_ID, _EntryPoint("cv2x_env.envs.team:TeamEnv"), disable_env_checker=True)
