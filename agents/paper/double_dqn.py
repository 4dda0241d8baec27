"""The learner of "Spectrum Sharing in Vehicular Networks Based on Multi-Agent Reinforcement
Learning": our DQN with that code's settings. An epoch is one episode of 100 subframes.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal

from cv2x_env import WorldSettings
from cv2x_env.core.settings import setting

from ..runs.learner import Tuned
from .dqn import DQN, DQNSettings


@dataclass(frozen=True, kw_only=True)
class DoubleDQNSettings(DQNSettings):
    """The settings of `double-dqn`, which are those of the original.

    It learns from one batch in each episode, and renews the target network in every fourth. Epsilon
    falls over 2,400 episodes.
    """

    hidden_units: int = setting(500, 1, 65_536)
    deeper_units: tuple[int, ...] = setting((250, 120), 1, 65_536)
    double: bool = True
    optimizer: Literal["adam", "rmsprop"] = "rmsprop"
    output_relu: bool = True
    fingerprint: bool = True
    discount: float = setting(1.0, 0, 1)
    final_exploration: float = setting(0.02, 0, 1)
    exploration_steps: int = setting(240_000, 1, 10**12)
    memory_size: int = setting(200_000, 1, 10**8)
    batch_size: int = setting(2000, 1, 4096)
    update_period: int = setting(100, 1, 10**9)
    target_update_period: int = setting(400, 1, 10**9)
    warmup_steps: int = setting(1, 1, 10**9)
    reward_scale: float | None = setting(1.0, 0, 1e6)
    reward_centring_steps: int = setting(0, 0, 10**9)


class DoubleDQN(DQN):
    """One double DQN for each link."""

    name = "double-dqn"
    settings_type = DoubleDQNSettings
    default_world = "fresh"
    default_task = "manhattan-4"
    # The fall of epsilon is timed for the original's number of epochs, so no budget changes that
    # number.
    tuned_settings: ClassVar[Tuned] = {WorldSettings: {"epochs": DoubleDQNSettings.epochs}}
