"""`cv2x tune`."""

from json import dumps

from cv2x_env.core.settings import whole_number

from ..catalogue import home_task, ready_made
from .options import WorldOptions


def command(policy: str, /, *, world: WorldOptions | None = None, generations: int = 20) -> None:
    """Fit a hand-written baseline's knobs to a scenario on training drops, and print them.

    Parameters
    ----------
    policy
        Such as blind, retry, listen, fair-packing or best-fixed.
    generations
        Of the search, which starts from the stored knobs.
    """
    whole_number("generations", generations, 1, 10_000)
    world = world or WorldOptions()
    ((entry, scenario),) = world.entries([policy], home_task(policy))
    factory = ready_made(entry.spec, scenario.definition.id).load()
    if not hasattr(factory, "tune"):
        raise ValueError(f"{entry.spec} has no stored knobs")
    if entry.settings:
        raise ValueError(f"{entry.spec} takes no settings")
    source = entry.environment(scenario, world.code, world.interface)
    print(dumps(factory.tune(source, generations)))
