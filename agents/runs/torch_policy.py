"""Saving a plain torch network as a run folder, which every command then takes as a policy."""

from pathlib import Path

from torch import nn

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.files import PathLike
from cv2x_env.envs.saved_state import save_state

from .files import WEIGHTS_FILE, WRAPPERS_KEY, as_tensor, check_unused, write_tensors
from .plain_network import TorchPolicy, TorchPolicySettings, layer_names
from .run import Run
from .stored import StoredPolicy
from .tensors import Tensors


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
        network: A module that maps observations (..., size) to logits or Q-values (..., actions). A
            Sequential of Linear, LayerNorm, ReLU, Tanh, ELU, GELU and SiLU is stored with its
            structure. Of any other network, only the weights are stored.
        env: The environment that it was trained in. Its scenario, interface and wrappers are
            recorded.
        folder: The run folder, which must be new or empty.
        samples: If True, the policy draws from the softmax of the scores. Otherwise it takes the
            action with the highest score.
        training_steps: The steps of training, summed over all copies. Reports show this number.
    """
    layers = layer_names(network)
    settings = TorchPolicySettings(layers=layers, samples=samples, training_steps=training_steps)
    weights = {
        name: x.detach().cpu().clone().contiguous() for name, x in network.state_dict().items()
    }
    weights[WRAPPERS_KEY] = as_tensor(save_state(env.wrappers()))
    folder = Path(folder)
    check_unused(folder)
    write_tensors(folder / WEIGHTS_FILE, weights)
    Run(TorchPolicy.name, env, settings, 0).write(folder)


def load_torch_policy(
    folder: PathLike, network: nn.Module | None = None, **parts: object
) -> Policy:
    """Load the policy of a folder that `save_torch_policy` wrote.

    Args:
        folder: The run folder.
        network: A network of the same structure, which is filled with the weights. It is needed if
            only the weights were stored.
        **parts: Your own functions and objects that the stored scenario names.

    Returns:
        A `Policy`.
    """
    stored = StoredPolicy.read(folder, **parts)
    if network is None:
        return stored.build()

    def fill(weights: Tensors, _scenario: WorldSettings, settings: TorchPolicySettings) -> Policy:
        network.load_state_dict(weights)
        return TorchPolicy(network, settings)

    return stored.build(policy_from=fill)
