"""A plain torch network as a run folder, which every command then takes as a policy."""

from pathlib import Path

from torch import nn

from cv2x_env import BatchEnv, Policy, WorldSettings
from cv2x_env.core.files import PathLike
from cv2x_env.envs.saved_state import save_state

from .files import WEIGHTS_FILE, WRAPPERS_KEY, as_tensor, check_unused, write_tensors
from .learner import Tensors
from .plain_network import TorchPolicy, TorchPolicySettings, layer_names
from .run import Run
from .stored import StoredPolicy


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

    def fill(weights: Tensors, _scenario: WorldSettings, settings: TorchPolicySettings) -> Policy:
        network.load_state_dict(weights)
        return TorchPolicy(network, settings)

    return stored.build(policy_from=fill)
