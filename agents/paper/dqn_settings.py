"""The settings of the paper's Q-learners."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from cv2x_env.core.describing import with_settings_in_help
from cv2x_env.core.settings import Settings, part, setting

ROWS_NETWORK = "per-resource-0.3"  # Run folders of that release are read with this name.


@dataclass(frozen=True, kw_only=True)
class QLearningSettings(Settings):
    """All the paper's learners. An epoch is one episode."""

    epochs: int = setting(3000, 1, 10**8)
    """Episodes to train for. The paper gives no number."""
    hidden_units: int | None = setting(None, 1, 65_536)
    """In the hidden layer. By default the paper's 256, and 32 in the per-resource network."""
    learning_rate: float = setting(0.001, 0, 1)
    """Adam's, as in the paper."""
    discount: float = setting(0.7, 0, 1)
    """Gamma, as in the paper."""
    initial_exploration: float = setting(1.0, 0, 1)
    """Epsilon at first, as in the paper."""
    final_exploration: float = setting(0.01, 0, 1)
    """Epsilon at last, as in the paper."""
    exploration_steps: int = setting(1000, 1, 10**12)
    """Over which epsilon falls, as in the paper."""
    memory_size: int = setting(3000, 1, 10**8)
    """Transitions in each agent's replay memory, as in the paper."""
    batch_size: int = setting(8, 1, 4096)
    """Transitions in one update, as in the paper."""
    update_period: int = setting(2, 1, 10**9)
    """Steps between updates, as in the paper."""
    target_update_period: int = setting(30, 1, 10**9)
    """Steps between copies to the target network, as in the paper."""
    warmup_steps: int = setting(200, 1, 10**9)
    """Of random actions before the first update."""
    remember: Literal["decisions", "subframes"] = "decisions"
    """What the memory stores: the `"decisions"`, or all `"subframes"`, idle and held ones too."""
    reward_scale: float | None = setting(None, 0, 1e6)
    """A factor on the rewards. By default the scenario's: for the paper's reward 10 / K, at most 1.
    """
    reward_centring_steps: int = setting(100, 0, 10**9)
    """The rewards lose their running mean over about this many steps. 0 turns that off."""
    centre_by_phase: bool = True
    """Whether they also lose their mean at this point of the message period."""
    activation_epoch: int | None = setting(None, 1, 10**8)
    """When the scenario's `inactive_pairs` join."""
    freeze_on_activation: bool = False
    """Whether the others then stop learning and exploring."""
    network: str | Callable[[int, int], Any] | None = part(
        None, "mlp", "per-resource", ROWS_NETWORK
    )
    """`"mlp"`, the paper's; `"per-resource"`, which scores each resource with the same weights, and
    in the raw spaces looks at the last steps; or your own `network(inputs, actions)`, which returns
    an `nn.Module`. Yours is used as it is, so `hidden_units`, `deeper_units` and `output_relu` are
    refused beside it. The default is `"per-resource"` in the interface of that name, and else
    `"mlp"`. Run folders of release 0.3 hold a smaller form, `"per-resource-0.3"`.
    """
    history_steps: int | None = setting(None, 1, 1000)
    """In the raw spaces, the steps that the per-resource network looks at. By default one more than
    the period of the traffic, and at most 21.
    """
    deeper_units: tuple[int, ...] = setting((), 1, 65_536)
    """The sizes of further hidden layers."""
    double: bool = False
    """Whether to use double Q-learning."""
    optimizer: Literal["adam", "rmsprop"] = "adam"
    """`"adam"` or `"rmsprop"`."""
    output_relu: bool = False
    """Whether a ReLU keeps the Q-values from falling below 0."""
    fingerprint: bool = False
    """Whether the input ends in the training's progress and epsilon."""

    def __post_init__(self) -> None:
        if isinstance(self.network, type):  # For other parts, a class is a forgotten call.
            vars(self)["network"] = functools.partial(self.network)
        super().__post_init__()
        for name in ("hidden_units", "deeper_units", "output_relu"):
            if callable(self.network) and name in self.changed():
                raise ValueError(f"{name} has no effect on your own network: leave it out")


@with_settings_in_help
@dataclass(frozen=True, kw_only=True)
class DQNSettings(QLearningSettings):
    """The settings of `dqn` and `dqn-no-mode`."""

    newcomer: Literal["scratch", "transfer"] = "scratch"
    """A pair that joins late starts from `"scratch"`, or by `"transfer"` from a copy of the nearest
    pair's network.
    """
