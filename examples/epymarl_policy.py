"""Load a model that EPyMARL has trained, as a policy that `evaluate` and the benchmark accept.

docs/libraries.md has the commands that train and benchmark it.
"""

from pathlib import Path

import numpy as np
import torch
from torch.nn.functional import linear

import cv2x_env


def load(seed: int, results: str = "results") -> cv2x_env.Policy:
    """Load this seed's newest model. It must have use_rnn=False and obs_agent_id=False."""
    saved = list(Path(results).glob(f"models/*_seed{seed}_*/*/agent.th"))
    if not saved:
        raise FileNotFoundError(f"{results} holds no model of seed {seed}")
    path = max(saved, key=lambda path: path.stat().st_mtime)
    weights = torch.load(path, weights_only=True)
    draws = torch.Generator()

    def layer(name: str, inputs: torch.Tensor) -> torch.Tensor:
        return linear(inputs, weights[f"{name}.weight"], weights[f"{name}.bias"])

    def policy(observations: np.ndarray, masks: np.ndarray) -> np.ndarray:
        hidden = layer("rnn", layer("fc1", torch.tensor(observations)).relu()).relu()
        chances = layer("fc2", hidden).softmax(-1).flatten(0, 1)
        return torch.multinomial(chances, 1, generator=draws).view(masks.shape[:2]).numpy()

    policy.restart = lambda: draws.manual_seed(seed)
    policy.interface = "shortlist"
    policy.training_steps = int(path.parent.name)
    return policy
