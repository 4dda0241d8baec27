"""What several test files need."""

import numpy as np

NO_SHADOWING = {
    f"{link}_{state}_shadowing_db": 0 for link in ("v2v", "v2i") for state in ("los", "nlos")
}


def random_actions(env, rng):
    """For a batch; legal or not."""
    return rng.integers(env.scenario.num_actions, size=(env.num_envs, env.num_pairs))


def wait(env, subframes):
    """Keep a batch silent."""
    for _ in range(subframes):
        env.step(np.zeros((env.num_envs, env.num_pairs), int))
