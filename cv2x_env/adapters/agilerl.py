"""`parallel_vec_env` as a subclass of AgileRL's vector environment."""

from ..core.extras import needs_extra
from ..envs.parallel_vector import ParallelVecEnv

with needs_extra("agilerl"):
    from agilerl.vector.pz_vec_env import PettingZooVecEnv


class AgileRLEnv(ParallelVecEnv, PettingZooVecEnv):
    """A `parallel_vec_env` for AgileRL's training loops.

    Those loops treat an environment as a single copy unless it inherits from AgileRL's own class.
    """
