"""A plain torch network as a run folder, which every command then takes as a policy."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.files import PathLike
from cv2x_env.core.settings import Settings, setting
from cv2x_env.envs.saved_state import save_state

from .learner import Tensors, Trained
from .run import Run
from .stored import StoredPolicy, write_weights

_ACTIVATIONS = {kind.__name__: kind for kind in (nn.ReLU, nn.Tanh, nn.ELU, nn.GELU, nn.SiLU)}


@dataclass(frozen=True, kw_only=True)
class TorchPolicySettings(Settings):
    """`layers` is empty for a network that only its own code can build."""

    layers: tuple[str, ...] = ()
    samples: bool = True
    training_steps: int | None = setting(None, 0, 10**18)


class TorchPolicy(Trained):
    """Acts by a network from observations (..., size) to a score for each action (..., actions)."""

    name = "torch-policy"
    settings_type = TorchPolicySettings
    fits_any_size = True

    def __init__(self, network: nn.Module, settings: TorchPolicySettings) -> None:
        self._network, self._samples = network.eval(), settings.samples
        self._rng, self.training_steps = np.random.default_rng(0), settings.training_steps

    def __call__(self, observations: Array, masks: Array) -> Array:
        with torch.no_grad():
            scores = self._network(torch.from_numpy(observations)).numpy()
        if scores.shape != masks.shape or np.isnan(scores).any():
            raise ValueError(f"the network must give {masks.shape} scores, none of them NaN")
        noise = self._rng.gumbel(size=scores.shape) if self._samples else 0
        return np.where(masks != 0, scores + noise, -np.inf).argmax(axis=-1)

    @classmethod
    def policy_from(cls, weights: Tensors, scenario: WorldSettings, settings: Any) -> Policy:
        if not settings.layers:
            raise ValueError(
                "this network is no plain Sequential, and a run folder holds no code: "
                "open it with load_torch_policy(folder, network)"
            )
        network = nn.Sequential(
            *(_layer(n, weights.get(f"{i}.weight")) for i, n in enumerate(settings.layers))
        )
        network.load_state_dict(weights)
        return cls(network, settings)


def _layer(name: str, weight: Any) -> nn.Module:
    if name == "Linear":
        return nn.Linear(*reversed(weight.shape))
    return nn.LayerNorm(weight.shape) if name == "LayerNorm" else _ACTIVATIONS[name]()


def _layer_names(network: nn.Module) -> tuple[str, ...]:
    """Empty unless `_layer` would build the very same."""
    if type(network) is not nn.Sequential:
        return ()
    for index, (key, layer) in enumerate(network._modules.items()):
        name, weight = type(layer).__name__, getattr(layer, "weight", None)
        is_known = name in _ACTIVATIONS or (name in ("Linear", "LayerNorm") and weight is not None)
        if not is_known or key != str(index):
            return ()
        twin = _layer(name, weight)
        if type(twin) is not type(layer) or repr(twin) != repr(layer).replace("inplace=True", ""):
            return ()
    return tuple(type(layer).__name__ for layer in network)


def save_torch_policy(
    network: nn.Module,
    env: BatchEnv,
    folder: PathLike,
    *,
    samples: bool = True,
    training_steps: int | None = None,
) -> None:
    """Write a network into a new run folder.

    Args:
        network: Maps observations (..., size) to logits or Q-values (..., actions). A Sequential
            of Linear, LayerNorm, ReLU, Tanh, ELU, GELU and SiLU is stored whole; of any other, the
            weights alone.
        env: The one that it was trained in, which gives the scenario, interface and wrappers.
        folder: Must be new or empty.
        samples: Whether it draws from the softmax of its scores, or takes the highest.
        training_steps: Steps over all worlds, for reports.
    """
    with torch.random.fork_rng():
        layers = _layer_names(network)
    settings = TorchPolicySettings(layers=layers, samples=samples, training_steps=training_steps)
    weights = {
        name: x.detach().cpu().clone().contiguous() for name, x in network.state_dict().items()
    }
    run = Run(TorchPolicy.name, env, settings, 0)
    write_weights(run, weights, save_state(env.wrappers()), Path(folder))


def load_torch_policy(folder: PathLike, network: nn.Module | None = None, **parts: Any) -> Policy:
    """The policy of a folder that `save_torch_policy` wrote.

    Args:
        folder: The run folder.
        network: A like network to fill with the weights, if it was not stored whole.
        **parts: The user's own parts that its scenario names.

    Returns:
        A `Policy`.
    """
    stored = StoredPolicy.read(folder, **parts)
    if network is None:
        return stored.build()

    def fill(weights: Tensors, _scenario: WorldSettings, settings: Any) -> Policy:
        network.load_state_dict(weights)
        return TorchPolicy(network, settings)

    return stored.build(policy_from=fill)
