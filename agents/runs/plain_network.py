"""A policy that acts by a user's torch network, and the rebuilding of simple networks."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from cv2x_env import Policy, WorldSettings
from cv2x_env.core.arrays import Array
from cv2x_env.core.settings import Settings, setting

from ..baselines.arrays import Seeded
from .learner import Trained
from .tensors import Tensors, seeded_torch

_ACTIVATIONS = {kind.__name__: kind for kind in (nn.ReLU, nn.Tanh, nn.ELU, nn.GELU, nn.SiLU)}


@dataclass(frozen=True, kw_only=True)
class TorchPolicySettings(Settings):
    """The settings of a stored network. `layers` is empty if only the user's code can build it."""

    layers: tuple[str, ...] = ()
    samples: bool = True
    training_steps: int | None = setting(None, 0, 10**18)


class TorchPolicy(Seeded, Trained[TorchPolicySettings]):
    """A policy whose network maps observations (..., size) to scores (..., actions)."""

    name = "torch-policy"
    settings_type = TorchPolicySettings
    fits_any_size = True

    def __init__(self, network: nn.Module, settings: TorchPolicySettings) -> None:
        super().__init__()
        self._network = network.eval()
        self._samples = settings.samples
        self.training_steps = settings.training_steps

    def __call__(self, observations: Array, masks: Array) -> Array:
        with torch.no_grad():
            scores = self._network(torch.from_numpy(observations)).numpy()
        if scores.shape != masks.shape or not (scores < np.inf).all():
            raise ValueError(f"the network must give {masks.shape} scores, none NaN or +inf")
        noise = self._rng.gumbel(size=scores.shape) if self._samples else 0
        return np.where(masks != 0, scores + noise, -np.inf).argmax(axis=-1)

    @classmethod
    def policy_from(
        cls, weights: Tensors, scenario: WorldSettings, settings: TorchPolicySettings
    ) -> Policy:
        if not settings.layers:
            raise ValueError(
                "this network is no plain Sequential, and a run folder holds no code: "
                "open it with load_torch_policy(folder, network)"
            )
        network = nn.Sequential(*(_layer(n, weights, i) for i, n in enumerate(settings.layers)))
        network.load_state_dict(weights)
        return cls(network, settings)


@seeded_torch(0)
def _layer(name: str, weights: Tensors, index: int) -> nn.Module:
    if name in _ACTIVATIONS:
        return _ACTIVATIONS[name]()
    shape = weights[f"{index}.weight"].shape
    return nn.Linear(shape[1], shape[0]) if name == "Linear" else nn.LayerNorm(shape)


def layer_names(network: nn.Module) -> tuple[str, ...]:
    """Return the layers' class names if `policy_from` can rebuild the network exactly, else ()."""
    if type(network) is not nn.Sequential:
        return ()
    weights = network.state_dict()
    for index, (key, layer) in enumerate(network._modules.items()):
        name = type(layer).__name__
        has_weight = name in ("Linear", "LayerNorm") and f"{key}.weight" in weights
        if not (name in _ACTIVATIONS or has_weight) or key != str(index):
            return ()
        twin = _layer(name, weights, index)
        if type(twin) is not type(layer) or repr(twin) != repr(layer).replace("inplace=True", ""):
            return ()
    return tuple(type(layer).__name__ for layer in network)
