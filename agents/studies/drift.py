"""How much the crossroad's traffic changes as it runs: `python -m cv2x_agents.studies.drift`."""

import numpy as np

from cv2x_env import BatchEnv, Scenario, play_episode
from cv2x_env.core.seeds import consecutive

from ..baselines.arrays import Array
from ..baselines.random_choice import RandomSelection

_COPIES = 256
_WINDOWS = 30
_WINDOW_MS = 2000


def satisfied_rate_by_window(scenario: Scenario) -> Array:
    """Return `random-selection`'s satisfied rate in each 2 s of a minute, on evaluation drops."""
    batch = BatchEnv(_COPIES, scenario, world="persistent", max_cycles=_WINDOW_MS, autoreset=False)
    policy = RandomSelection(scenario)
    rates = []
    for window in range(_WINDOWS):
        play_episode(
            policy,
            batch,
            *(batch.reset() if window else batch.reset(0, consecutive(split="evaluation"))),
        )
        rates.append(batch.metrics()["satisfied_rate"].mean())
    return np.array(rates)


if __name__ == "__main__":
    for steady in (True, False):
        found = satisfied_rate_by_window(Scenario(steady=steady))
        print(
            f"steady={steady}: mean {found.mean():.3f}, from {found.min():.3f} to {found.max():.3f}"
        )
