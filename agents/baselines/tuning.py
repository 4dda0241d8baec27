"""Fitting a hand-written rule's few knobs to a scenario, on training worlds."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cv2x_env import BatchEnv, Policy, Scenario, play_episode, training_seed
from cv2x_env.seeds import MAX_RUN_SEED

_HEATS = ((64, 8), (256, 2))  # worlds, and the rivals that go on
_FINAL_WORLDS = 1024
_SWEEPS = 2
_FULL_EFFORT_LINKS = 2000  # larger scenarios are tuned on fewer worlds


def tune(
    build: Callable[..., Policy],
    knobs: Mapping[str, Sequence[Any]],
    scenario: Scenario,
    effort: float = 1.0,
) -> dict[str, Any]:
    """Coordinate search for the best mean score, starting from each knob's first value."""
    scenario = scenario.replace(max_cycles=scenario.deadline_ms, world="fresh")
    effort *= min(1.0, _FULL_EFFORT_LINKS / (scenario.num_pairs * scenario.num_roles / 2))
    batches = {
        worlds: BatchEnv(max(1, int(worlds * effort)), scenario, autoreset=False)
        for worlds in (*dict(_HEATS), _FINAL_WORLDS)
    }
    scores: dict[tuple[Any, ...], float] = {}

    def score(values: dict[str, Any], worlds: int) -> float:
        key = (worlds, *values.values())
        if key not in scores:
            batch = batches[worlds]
            start = batch.reset(training_seed(MAX_RUN_SEED))
            play_episode(build(**values), batch, *start)
            scores[key] = float(np.nansum(batch.metrics()["score"]))
        return scores[key]

    best = {name: values[0] for name, values in knobs.items()}
    for _ in range(_SWEEPS):
        for name, values in knobs.items():
            rivals = [{**best, name: value} for value in values if value != best[name]]
            for worlds, survivors in _HEATS:
                if len(rivals) > survivors:
                    rivals = sorted(rivals, key=lambda r: -score(r, worlds))[:survivors]
            best = max([best, *rivals], key=lambda r: score(r, _FINAL_WORLDS))
    return best
