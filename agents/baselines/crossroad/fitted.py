"""The anonymous suite's baselines, with the parameters that `cv2x tune` found for each task."""

import functools

from cv2x_env import BatchEnv, Scenario
from cv2x_env.envs.api import scenario_of

from ..tuning import Fitted, trial_batch
from .blind import Blind, Retry
from .fair_packing import FairPacking
from .listen import Listen

# One trial plays about as much as this many pairs do in this many periods, over all its copies.
_TRIAL_PAIRS, _TRIAL_PERIODS = 160, 30


def _trial_copies(source: Scenario | BatchEnv) -> BatchEnv:
    scenario = scenario_of(source)
    length = min(scenario.max_cycles, _TRIAL_PERIODS * scenario.cycle_steps)
    length = max(length, scenario.deadline_ms)
    if scenario.is_mixed:  # At another length the others' rule would be fitted differently.
        length = scenario.max_cycles
    pair_steps = _TRIAL_PAIRS * _TRIAL_PERIODS * scenario.cycle_steps
    num_envs = pair_steps // (max(scenario.num_own_agents, 1) * length)
    return trial_batch(
        max(num_envs, 1), source, max_cycles=length, world="fresh", steady=scenario.steady
    )


_fitted = functools.partial(Fitted, trial_copies=_trial_copies)
blind, retry, listen = _fitted("blind", Blind), _fitted("retry", Retry), _fitted("listen", Listen)
fair_packing = _fitted("fair-packing", FairPacking)
no_mode = _fitted("fair-packing-no-mode", FairPacking, without="mode")
no_power = _fitted("fair-packing-no-power", FairPacking, without="power")
no_sharing = _fitted("fair-packing-no-sharing", FairPacking, without="ivue_rbs")
