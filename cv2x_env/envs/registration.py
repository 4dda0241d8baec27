"""Making an environment known to this package, to Gymnasium and to PettingZoo."""

import contextlib
from typing import Self

import gymnasium
import pettingzoo

from ..core.registry import TASKS, WORLDS, Task, World, add_environment, add_task
from .parallel import env, parallel_env
from .team import TEAM_ID


class _EntryPoint(str):
    """An entry point whose pickle carries the user's own environments and tasks.

    Gymnasium sends a spawned worker nothing but the spec, so the worker would not know them
    otherwise.
    """

    def __deepcopy__(self, _memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        import cloudpickle

        ours = [x for x in WORLDS.values() if x.settings.__module__.startswith("cv2x_env.")]
        known = {
            name
            for definition in ours
            for name in (definition.id, *(x.name for x in definition.tasks))
        }
        sent = {}
        for name, one in (*WORLDS.items(), *TASKS.items()):
            if name not in known:
                # What cannot be pickled stays unknown to the worker, which raises only if it needs
                # it.
                with contextlib.suppress(Exception):
                    sent[name] = cloudpickle.dumps(one)
        return _in_worker, (str(self), sent)


def _in_worker(entry_point: str, sent: dict[str, bytes]) -> _EntryPoint:
    import cloudpickle

    for name, content in sent.items():
        if name not in WORLDS and name not in TASKS:
            # The worker may not need this one, so a failure is ignored.
            with contextlib.suppress(Exception):
                # This pickle comes from the process that started this one.
                register(cloudpickle.loads(content))
    return _EntryPoint(entry_point)


def register(world: World | Task) -> None:
    """Make an environment known to the APIs, `evaluate`, the reports, Gymnasium and PettingZoo.

    Args:
        world: A `World`, which defines an environment and its tasks. Or a further `Task` on a known
            environment, which keeps that environment's baselines and learners.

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
    if hasattr(pettingzoo, "register"):  # PettingZoo has a registry from version 1.27 on.
        pettingzoo.register("parallel", world.id, parallel_env, kwargs=named)
        pettingzoo.register("aec", world.id, env, kwargs=named)


def register_team() -> None:
    """Register the one Gymnasium id that gives any environment the API of `TeamEnv`.

    Gymnasium's checker is switched off, because it would warn about the list of rewards.
    """
    gymnasium.register(TEAM_ID, _EntryPoint("cv2x_env.envs.team:TeamEnv"), disable_env_checker=True)
