"""A native batched TorchRL environment, much faster than copies of `PettingZooWrapper`."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete

from ..core.arrays import Array
from ..core.extras import needs_extra
from ..core.frames import Info
from ..core.layer import Options
from ..core.seeds import consecutive, training_seed
from ..envs.api import ScenarioLike
from ..envs.batch import BatchEnv
from ..envs.parallel import agent_names
from ..envs.training_note import note_of
from .pair_index import batch_of, observed_space

with needs_extra("torchrl"):
    import torch
    from tensordict import TensorDict
    from torchrl.data import Binary, Bounded, Categorical, Composite, TensorSpec, Unbounded
    from torchrl.envs import EnvBase

from .torchrl_policy import GROUP, from_torchrl, observed

__all__ = ["GROUP", "TorchEnv", "from_torchrl"]
_FLAGS = ("done", "terminated", "truncated")


class TorchEnv(EnvBase):
    """A batched TorchRL environment, with one group that holds all the agents.

    A seed that you give to `set_seed` or `reset` is read as the number of a training run, so
    different seeds share no episode.

    Args:
        num_envs: The number of copies of the scenario, or a `BatchEnv` with or without wrappers.
        scenario: As for `BatchEnv`.
        pair_index: Whether each observation ends in the agent's one-hot index.
        **settings: Any keyword of `BatchEnv`, such as `interface` and `reward`.
    """

    _seeded_split = "training"

    def __init__(
        self,
        num_envs: int | BatchEnv = 1,
        scenario: ScenarioLike = None,
        *,
        pair_index: bool = False,
        **settings: object,
    ) -> None:
        batch = batch_of(num_envs, scenario, settings)
        super().__init__(batch_size=(batch.num_envs,), device="cpu")
        self.worlds = batch
        self.first_wrapper_state = note_of(batch)["wrapper_state"]
        self.pair_index = pair_index
        self.group = batch.scenario.definition.agent_name
        self.possible_agents = agent_names(batch.scenario)
        self.group_map = {self.group: self.possible_agents}
        self._next_seed: int | None = None
        self._info_keys = batch.simulator.info_keys
        self._discrete = isinstance(batch.action_space, Discrete)
        shape = batch.simulator.agents_shape

        def grouped(**specs: TensorSpec) -> Composite:
            return Composite({self.group: Composite(specs, shape=shape)}, shape=shape[:1])

        def flags(shape: tuple[int, ...]) -> dict[str, TensorSpec]:
            return {name: Categorical(2, (*shape, 1), dtype=torch.bool) for name in _FLAGS}

        space: Any = batch.action_space
        shown = batch.resource_layout or batch.scenario
        mask_size = int(getattr(space, "n", shown.num_actions))
        seen = grouped(
            observation=_bounded(observed_space(batch, pair_index), shape),
            action_mask=Binary(shape=(*shape, mask_size), dtype=torch.bool),
            info=Composite({key: Unbounded(shape) for key in self._info_keys}, shape=shape),
        )
        if batch.state_kind:
            seen["state"] = _bounded(batch.state_space, shape[:1])
        self.full_observation_spec = seen
        action = Categorical(mask_size, shape) if self._discrete else _bounded(space, shape)
        self.full_action_spec = grouped(action=action)
        self.full_reward_spec = grouped(reward=Unbounded((*shape, 1)))
        self.full_done_spec = grouped(**flags(shape)).update(flags(shape[:1]))

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = None if seed is None else training_seed(seed)

    def _reset(
        self,
        tensordict: TensorDict | None = None,
        seed: int | None = None,
        options: Options = None,
        **others: object,
    ) -> TensorDict:
        for name in (name for name, value in others.items() if value is not None):
            raise TypeError(f"reset() takes seed and options, not {name}")
        wanted = [] if tensordict is None else [tensordict.get(k, None) for k in self.reset_keys]
        if not all(one is None or one.all() for one in wanted):
            raise ValueError("the copies share one clock, so they can only be reset together")
        seed = self._next_seed if seed is None else training_seed(seed)
        if seed is not None:
            options = consecutive(split=self._seeded_split) | dict(options or {})
        observations, info = self.worlds.reset(seed, options)
        self._next_seed = None
        return self._output(observations, info, finished=False)

    def _step(self, tensordict: TensorDict) -> TensorDict:
        observations, rewards, _, truncated, info = self.worlds.step(
            tensordict[self.group, "action"].detach()
        )
        output = self._output(observations, info, bool(truncated[0, 0]))
        return output.set((self.group, "reward"), torch.from_numpy(rewards[..., None]))

    def _output(self, observations: Array, info: Info, finished: bool) -> TensorDict:
        output = observed(self.group, observations, info["action_mask"], self.pair_index)
        group = output[self.group]
        shown = {key: torch.from_numpy(np.array(info[key])) for key in self._info_keys}
        group["info"] = TensorDict(shown, group.batch_size, device="cpu")
        if self.worlds.state_kind:
            output["state"] = torch.from_numpy(self.worlds.state())
        for level in (output, group):
            for name, value in zip(_FLAGS, (finished, False, finished), strict=True):
                level[name] = torch.full((*level.batch_size, 1), value)
        self._allowed = group["action_mask"]
        return output

    def rand_action(self, tensordict: TensorDict | None = None) -> TensorDict:
        """Draw random actions among those that the masks allow.

        The action spec itself has no mask, because policies make copies of it.
        """
        tensordict = super().rand_action(tensordict)
        if self._discrete and "_allowed" in vars(self):
            allowed = tensordict.get((self.group, "action_mask"), self._allowed)
            tensordict[self.group, "action"] = ((1 + torch.rand(allowed.shape)) * allowed).argmax(
                dim=-1
            )
        return tensordict

    def render(self) -> Array | None:
        """Draw the first copy."""
        return self.worlds.render()

    def close(self, *arguments: bool, **options: bool) -> None:
        self.worlds.close()
        super().close(*arguments, **options)


def _bounded(space: Box, shape: tuple[int, ...]) -> Bounded:
    return Bounded(space.low, space.high, space.shape).expand(*shape, *space.shape)
