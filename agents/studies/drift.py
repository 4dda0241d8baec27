"""How much a world changes as it runs: `python -m cv2x_agents.studies.drift`."""

import numpy as np

from cv2x_env import BatchEnv, Scenario, play_episode

from ..baselines.arrays import Array
from ..baselines.random_choice import RandomSelection

_WORLDS, _WINDOWS, _WINDOW_MS = 256, 30, 2000


def satisfied_rate_by_window(scenario: Scenario) -> Array:
    """That of `random-selection` in each 2 s of the first minute, over evaluation drops."""
    batch = BatchEnv(_WORLDS, scenario, world="persistent", max_cycles=_WINDOW_MS, autoreset=False)
    policy, rates = RandomSelection(scenario), []
    for window in range(_WINDOWS):
        play_episode(
            policy, batch, *(batch.reset() if window else batch.reset(0, {"split": "evaluation"}))
        )
        rates.append(batch.metrics()["satisfied_rate"].mean())
    return np.array(rates)


if __name__ == "__main__":
    for steady in (True, False):
        found = satisfied_rate_by_window(Scenario(steady=steady))
        print(
            f"steady={steady}: mean {found.mean():.3f}, from {found.min():.3f} to {found.max():.3f}"
        )
