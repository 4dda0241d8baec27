"""The loop in which a policy plays one episode."""

from collections.abc import Callable, Iterator

import numpy as np

from ..core.arrays import Array
from ..core.frames import Info
from ..core.policy import Policy, PolicyError, PolicyInfo
from ..envs.batch import BatchEnv
from ..envs.mixed import refuse_snapshot


def play_steps(
    policy: Policy, declared: PolicyInfo, batch: BatchEnv, observations: Array, info: Info
) -> Iterator[tuple[Array, Array]]:
    """Play from a reset's output to the episode's end. Yield each step's actions and rewards."""
    declared.begin_episode()
    looks = [batch.snapshot] * declared.centralized + [batch.graph] * declared.communicates
    while True:
        given = (observations, info["action_mask"], [look() for look in looks])
        try:
            actions = declared.ask(policy, *given, batch.action_space)
        except PolicyError as error:
            if batch.scenario.is_part_of_fleet:
                error.args = (f"{error}; in this mixed fleet it runs {batch.num_agents} agents",)
            raise
        observations, rewards, _, truncated, info = batch.step(actions)
        yield actions, rewards
        if truncated[0, 0]:
            return


def play_episode(
    policy: Policy,
    batch: BatchEnv,
    observations: Array,
    info: Info,
    after_step: Callable[[], object] = lambda: None,
) -> Array:
    """Let a policy play to the end of an episode.

    Args:
        policy: The policy. Its `reset()` is called first, if it has one.
        batch: A `BatchEnv` that has just been reset.
        observations: The observations that the batch's `reset` returned.
        info: The info that the batch's `reset` returned.
        after_step: A function that is called after every step.

    Returns:
        Each agent's summed reward, as (copies, agents).

    Raises:
        ValueError: If the policy raises, or returns anything but one action for each agent.

    Examples:
        >>> env = cv2x_env.BatchEnv(3, "k5", autoreset=False)
        >>> cv2x_env.play_episode(lambda _, masks: masks[..., 1], env, *env.reset(0)).shape
        (3, 5)
    """
    declared = PolicyInfo.of(policy)
    declared.check_interface(batch.interface)
    if declared.centralized:
        refuse_snapshot(batch.scenario, f"policy {declared.name!r} is centralized")
    returns = np.zeros(observations.shape[:2])
    acting = declared.acting(policy, batch.scenario)
    for _, rewards in play_steps(acting, declared, batch, observations, info):
        returns += rewards
        after_step()
    return returns
