"""Building a stack from wrappers' classes, as the commands name them."""

from collections.abc import Callable, Sequence

from ..core.parts import part_name
from ..core.scenario import WorldSettings
from .batch import BatchEnv
from .wrappers import AboveInterfaceError

WrapperFactory = Callable[[BatchEnv], BatchEnv]


def wrapped(
    scenario: WorldSettings, interface: str | None, factories: Sequence[WrapperFactory]
) -> BatchEnv:
    """One world in these wrappers, innermost first, each on its own side of the interface."""
    below = 0
    while True:  # a function does not say where its wrapper stands until it is called
        env = BatchEnv(1, scenario, interface=None if below else interface)
        for place, factory in enumerate(factories, start=1):
            try:
                env = factory(env)
            except AboveInterfaceError:
                if place <= below:
                    raise
                below = place
                break
            if not isinstance(env, BatchEnv):
                raise ValueError(f"--wrapper {part_name(factory)} must be a cv2x_env.BatchWrapper")
            if place == below:
                env = BatchEnv(1, env, interface=interface)
        else:
            return env
