"""A TorchRL or BenchMARL module as a policy for `evaluate`."""

from typing import Any

import torch
from tensordict import NestedKey, TensorDict, unravel_key
from tensordict.nn import TensorDictModuleBase
from torchrl.envs import (
    Compose,
    EnvBase,
    ExplorationType,
    TensorDictPrimer,
    Transform,
    TransformedEnv,
    set_exploration_type,
)

from ..benchmark.identity import content_digest
from ..core.arrays import Array
from ..core.policy import Policy
from ..core.registry import get_environment
from ..envs.training_note import declare_note, note_of
from .draws import OwnDraws
from .pair_index import declare_training, with_pair_index

GROUP = get_environment().agent_name  # As in PettingZooWrapper, a group is named after its agents.
_OBSERVED = ("observation", "action_mask")
_STATELESS = ("ObservationNorm", "DTypeCastTransform", "DoubleToFloat", "ClipTransform")
_IS_INIT = "is_init"


def from_torchrl(
    module: TensorDictModuleBase,
    pair_index: bool = False,
    env: EnvBase | None = None,
    deterministic: bool | None = None,
    *,
    interface: str | None = None,
) -> Policy:
    """Wrap a TorchRL or BenchMARL policy for `evaluate`.

    Args:
        module: A module that reads the group's observations and masks, and writes its actions. A
            recurrent one may also read `is_init`, and any state that it writes under "next".
        pair_index: Whether it was trained with a one-hot index after each observation, if
            there is no `env` to say so.
        env: The environment that it was trained in, such as BenchMARL's `experiment.test_env`. It
            gives the interface, the index, the stateless transforms and a recurrent state's shape.
        deterministic: Whether to take the likeliest action. By default a stochastic policy that
            all agents share samples, as it did in training, since agents that see the same would
            otherwise do the same, and collide. Any other policy takes its best action.
        interface: The interface that it was trained through, if there is no `env` to say so.

    Returns:
        A `Policy`.

    Raises:
        ValueError: If the module or a transform needs something that `evaluate` cannot give.
    """
    return TorchRLPolicy(module, pair_index, env, deterministic, interface)


def observed(group: str, observations: Array, masks: Array, pair_index: bool) -> TensorDict:
    """Put a batch's observations and masks into a TensorDict, under the group's name."""
    seen = with_pair_index(observations) if pair_index else observations
    values = dict(zip(_OBSERVED, map(torch.from_numpy, (seen, masks != 0)), strict=True))
    return TensorDict({group: TensorDict(values, masks.shape[:2])}, masks.shape[:1], device="cpu")


class TorchRLPolicy(OwnDraws):
    """The policy that `from_torchrl` returns. That function explains the arguments."""

    name = "torchrl_policy"

    def __init__(
        self,
        module: TensorDictModuleBase,
        pair_index: bool,
        env: EnvBase | None,
        deterministic: bool | None,
        interface: str | None,
    ) -> None:
        self._module = module
        self._pair_index = pair_index or getattr(env, "pair_index", False)
        reads, writes = (
            [unravel_key(key) for key in getattr(module, name, ())]
            for name in ("in_keys", "out_keys")
        )
        acts = (key[0] for key in writes if isinstance(key, tuple) and key[-1] == "action")
        self._group = next(acts, GROUP)
        self._transforms = _observation_transforms(env, self._group)
        given = {_IS_INIT, *((self._group, name) for name in _OBSERVED)}
        given |= {key for one in self._transforms for key in one.out_keys}
        self._carried = [key for key in reads if key not in given]
        self._zeros = _primed_zeros(env, self._carried)
        for key in self._carried:
            if key not in self._zeros and _following(key) not in writes:
                raise ValueError(
                    f"the policy reads {key!r}, and evaluate gives only observations and masks. "
                    "If that is a recurrent state, pass the env that it was trained in"
                )
        # A plain function has no submodules and no weights, so an empty module stands in for it.
        self._network = module if isinstance(module, torch.nn.Module) else torch.nn.Module()
        parts = list(map(vars, self._network.modules()))
        self.centralized = any(part.get("centralized") is True for part in parts)
        if deterministic is None:
            # MADDPG's actor has a Delta distribution, and draws only its exploration noise.
            samples = any("Delta" not in str(x.get("distribution_class", "Delta")) for x in parts)
            are_apart = any(part.get("share_params") is False for part in parts)
            deterministic = self.centralized or are_apart or not samples
        self._manner = ExplorationType.DETERMINISTIC if deterministic else ExplorationType.RANDOM
        if env is not None and hasattr(env, "worlds"):
            declare_training(self, env.worlds)
            declare_note(self, note_of(env.worlds, env.first_wrapper_state))
        if interface:
            self.interface = interface

    @property
    def training_id(self) -> str | None:
        """A digest of the module's present weights, or None if it has none."""
        weights = list(self._network.parameters())
        return content_digest(weights) if weights else None

    def __call__(self, observations: Array, masks: Array, _snapshot: object = None) -> Array:
        copies = len(masks)
        inputs = observed(self._group, observations, masks, self._pair_index)
        state = self._recurrent_state
        inputs[_IS_INIT] = torch.full((copies, 1), state is None)
        if state is None:
            state = {key: x.expand(copies, *x.shape).clone() for key, x in self._zeros.items()}
        inputs.update(state)
        with torch.no_grad(), set_exploration_type(self._manner), self._own_draws():
            for transform in self._transforms:
                inputs = transform(inputs)
            outputs = self._module(inputs)
        for key in self._carried:
            if outputs.get(_following(key), None) is None:
                raise ValueError(
                    f"the policy reads {key!r}, but does not write {_following(key)!r}"
                )
        self._recurrent_state = {key: outputs[_following(key)] for key in self._carried}
        actions = outputs[self._group, "action"]
        is_one_hot = actions.shape == masks.shape and not actions.is_floating_point()
        return (actions.long().argmax(dim=-1) if is_one_hot else actions).numpy()


def _following(key: NestedKey) -> NestedKey:
    return unravel_key(("next", key))


def _transforms_of(env: EnvBase | None) -> list[Transform]:
    if not isinstance(env, TransformedEnv):
        return []
    return list(env.transform) if isinstance(env.transform, Compose) else [env.transform]


def _primed_zeros(env: Any, keys: list[NestedKey]) -> dict[NestedKey, torch.Tensor]:
    """Return one copy's first value of each key that a TensorDictPrimer of `env` provides."""
    primers = [one.primers for one in _transforms_of(env) if isinstance(one, TensorDictPrimer)]
    primed = [key for key in keys if any(key in one.keys(True, True) for one in primers)]
    return {key: env.full_observation_spec_unbatched[key].zero() for key in primed}


def _observation_transforms(env: EnvBase | None, group: str) -> list[Transform]:
    kept = []
    for transform in _transforms_of(env):
        keys = [*(transform.in_keys or ()), *(transform.out_keys or ())]
        observes = any((group, name) in keys for name in _OBSERVED)
        if transform.in_keys_inv or (observes and type(transform).__name__ not in _STATELESS):
            raise ValueError(
                f"the environment's {type(transform).__name__} keeps a state or changes actions, "
                "and would be lost; write it as a cv2x_env.BatchWrapper, which evaluate can apply"
            )
        kept += [transform] * observes
    return kept
