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
    """Wrap one copy in these wrappers, innermost first, each on its side of the interface."""
    below = 0
    # A factory reveals that its wrapper belongs below the interface only when it is called, so the
    # stack may have to be built again.
    while True:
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
