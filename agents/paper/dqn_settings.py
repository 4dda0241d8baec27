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
    """The settings of all the paper's learners. An epoch is one episode."""

    epochs: int = setting(3000, 1, 10**8)
    """The number of episodes to train for. The paper gives no number."""
    hidden_units: int | None = setting(None, 1, 65_536)
    """The number of units in the hidden layer. The default is the paper's 256, or 32 in the
    per-resource network.
    """
    learning_rate: float = setting(0.001, 0, 1)
    """The optimiser's learning rate. The default is the paper's."""
    discount: float = setting(0.7, 0, 1)
    """The discount factor gamma, by which each later step counts less. The default is the paper's.
    """
    initial_exploration: float = setting(1.0, 0, 1)
    """Epsilon at the start, which is the chance that an agent takes a random action. The default is
    the paper's.
    """
    final_exploration: float = setting(0.01, 0, 1)
    """Epsilon after it has finished falling. The default is the paper's."""
    exploration_steps: int = setting(1000, 1, 10**12)
    """The number of steps after the warm-up over which epsilon falls. The default is the paper's.
    """
    memory_size: int = setting(3000, 1, 10**8)
    """The number of transitions in each agent's replay memory. The default is the paper's."""
    batch_size: int = setting(8, 1, 4096)
    """The number of transitions in one update. The default is the paper's."""
    update_period: int = setting(2, 1, 10**9)
    """The number of steps between two updates. The default is the paper's."""
    target_update_period: int = setting(30, 1, 10**9)
    """The number of steps after which the online network is copied to the target network. The
    default is the paper's.
    """
    warmup_steps: int = setting(200, 1, 10**9)
    """The number of steps for which an agent acts at random before its first update."""
    remember: Literal["decisions", "subframes"] = "decisions"
    """What the replay memory stores. With `"decisions"`, a transition lasts from one choice of an
    agent to its next. With `"subframes"`, every step is a transition, even if the agent is idle or
    must hold its action.
    """
    reward_scale: float | None = setting(None, 0, 1e6)
    """The factor by which the rewards are multiplied. The default is the scenario's `reward_scale`.
    For the paper's reward with K pairs, that is 10 / K, but at most 1.
    """
    reward_centring_steps: int = setting(100, 0, 10**9)
    """The running mean of the rewards over about this many steps is subtracted from them. 0 turns
    that off.
    """
    centre_by_phase: bool = True
    """Whether the mean reward at the same point of the message period is subtracted too. It has no
    effect if `reward_centring_steps` is 0.
    """
    activation_epoch: int | None = setting(None, 1, 10**8)
    """The epoch in which the scenario's `inactive_pairs` join. By default they never do."""
    freeze_on_activation: bool = False
    """Whether the other agents stop learning and exploring when the inactive pairs join."""
    network: str | Callable[[int, int], Any] | None = part(
        None, "mlp", "per-resource", ROWS_NETWORK
    )
    """The kind of network. `"mlp"` is the paper's. `"per-resource"` scores each resource with the
    same weights, and in the raw interface it sees the last steps. The default is `"per-resource"`
    in the interface of that name, and otherwise `"mlp"`. You can also give your own function
    `network(inputs, actions)`, which returns an `nn.Module`. Your network is used as it is, so
    `hidden_units`, `deeper_units` and `output_relu` are refused with it. Run folders of release 0.3
    hold a smaller per-resource network, called `"per-resource-0.3"`.
    """
    history_steps: int | None = setting(None, 1, 1000)
    """How many of the last steps the per-resource network sees in the raw interface. The default is
    one more than the period of the traffic, but at most 21.
    """
    deeper_units: tuple[int, ...] = setting((), 1, 65_536)
    """The numbers of units in any further hidden layers of the MLP."""
    double: bool = False
    """Whether to use double Q-learning."""
    optimizer: Literal["adam", "rmsprop"] = "adam"
    """The optimiser, which is `"adam"` or `"rmsprop"`."""
    output_relu: bool = False
    """Whether a ReLU keeps the Q-values from falling below 0."""
    fingerprint: bool = False
    """Whether the training's progress and epsilon are appended to the network's input."""

    def __post_init__(self) -> None:
        # Other settings refuse a class as a forgotten call, but here a class makes the networks.
        if isinstance(self.network, type):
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
    """How a pair that joins late starts. With `"scratch"` it has an untrained network, and with
    `"transfer"` a copy of the nearest pair's network.
    """
