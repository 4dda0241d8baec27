"""A native batched TorchRL environment, much faster than copies of `PettingZooWrapper`."""

from typing import Any

from ..benchmark.policy import Policy
from ..core.arrays import Array
from ..core.extras import needs_extra
from ..core.seeds import training_seed
from ..envs.batch import BatchEnv
from ..scenario import ScenarioLike
from .pair_index import with_pair_index

with needs_extra("torchrl"):
    import torch
    from tensordict import TensorDict
    from torchrl.data import Binary, Bounded, Categorical, Composite, Unbounded
    from torchrl.envs import EnvBase, ExplorationType, set_exploration_type

GROUP = "pair"  # the name that PettingZooWrapper gives our agents too
_FLAGS = ("done", "terminated", "truncated")


class CrossroadTorchEnv(EnvBase):
    """`num_envs` worlds. `pair_index` appends a one-hot index to each observation.

    `set_seed` numbers a training run: different seeds share no world.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = None,
        *,
        pair_index: bool = False,
        **settings: Any,
    ) -> None:
        super().__init__(batch_size=(num_envs,), device="cpu")
        self.worlds = BatchEnv(num_envs, scenario, autoreset=False, **settings)
        self._pair_index = pair_index
        self._next_seed: int | None = None
        pairs, actions = self.worlds.num_pairs, self.worlds.scenario.num_actions
        shape, features = (num_envs, pairs), self.worlds.scenario.observation_size

        def grouped(**specs: Any) -> Composite:
            return Composite({GROUP: Composite(specs, shape=shape)}, shape=(num_envs,))

        observed = grouped(
            observation=Bounded(0, 1, (*shape, features + pairs * pair_index)),
            action_mask=Binary(shape=(*shape, actions), dtype=torch.bool),
        )
        observed["state"] = Bounded(0, 1, (num_envs, *self.worlds.state_space.shape))
        self.full_observation_spec = observed
        self.full_action_spec = grouped(action=Categorical(actions, shape))
        self.full_reward_spec = grouped(reward=Unbounded((*shape, 1)))
        flags = {name: Categorical(2, (num_envs, 1), dtype=torch.bool) for name in _FLAGS}
        self.full_done_spec = Composite(flags, shape=(num_envs,))

    def _set_seed(self, seed: int | None) -> None:
        self._next_seed = None if seed is None else training_seed(seed)

    def _reset(self, tensordict: Any = None, **_: Any) -> TensorDict:
        if tensordict is not None and "_reset" in tensordict and not tensordict["_reset"].all():
            raise ValueError("the worlds share one clock, so they can only be reset together")
        observations, info = self.worlds.reset(self._next_seed)
        self._next_seed = None
        return self._output(observations, info, finished=False)

    def _step(self, tensordict: TensorDict) -> TensorDict:
        observations, rewards, _, truncated, info = self.worlds.step(tensordict[GROUP, "action"])
        output = self._output(observations, info, bool(truncated[0, 0]))
        return output.set((GROUP, "reward"), torch.from_numpy(rewards[..., None]))

    def _output(self, observations: Array, info: dict[str, Any], finished: bool) -> TensorDict:
        output = _observed(observations, info["action_mask"], self._pair_index)
        output["state"] = torch.from_numpy(self.worlds.state())
        for name, value in zip(_FLAGS, (finished, False, finished), strict=True):
            output[name] = torch.full((*self.batch_size, 1), value)
        return output


def _observed(observations: Array, masks: Array, pair_index: bool) -> TensorDict:
    seen = with_pair_index(observations) if pair_index else observations
    group = {"observation": torch.from_numpy(seen), "action_mask": torch.from_numpy(masks != 0)}
    return TensorDict({GROUP: TensorDict(group, masks.shape[:2])}, masks.shape[:1], device="cpu")


def from_torchrl(module: Any, pair_index: bool = False) -> Policy:
    """Wrap a TorchRL or BenchMARL policy for `evaluate`; it takes its likeliest actions."""

    def torchrl_policy(observations: Array, masks: Array) -> Array:
        with torch.no_grad(), set_exploration_type(ExplorationType.DETERMINISTIC):
            return module(_observed(observations, masks, pair_index))[GROUP, "action"].numpy()

    return torchrl_policy
