"""Multi-agent PPO: `ippo` with a critic that also reads the global state."""

from typing import ClassVar

from torch import Tensor, nn

from ..runs.learner import TunedByTrack
from .ippo import IPPO
from .rollout import Rollout


class MAPPO(IPPO):
    """Multi-agent PPO. Each agent's value comes from its features and the compact state."""

    name = "mappo"
    reads_state = True
    track_settings: ClassVar[TunedByTrack] = {
        **IPPO.track_settings,
        "team": {"learning_rate": 0.0017},
    }

    def more_modules(self) -> dict[str, nn.Module]:
        width, state_size = self.settings.hidden_units, self.env.state_space.shape[0]
        return {
            "state": nn.Linear(state_size, width, bias=False),
            "agent": nn.Linear(width, width),
            "critic": nn.Linear(width, 1),
        }

    def values(self, features: Tensor, rollout: Rollout, rows: Tensor) -> Tensor:
        # Adam moves every weight alike, so a long state would otherwise swamp the agent's part.
        states = rollout.states * rollout.states.shape[-1] ** -0.5
        of_state = self.modules["state"](states).index_select(1, rows // self.env.num_agents)
        return self.modules["critic"]((of_state + self.modules["agent"](features)).relu_())[..., 0]
