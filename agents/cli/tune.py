"""`cv2x tune`."""

from json import dumps

from cv2x_env.core.settings import whole_number

from ..catalogue import home_task, ready_made
from .options import EnvironmentOptions, split_name


def command(
    policy: str, /, *, options: EnvironmentOptions | None = None, generations: int = 20
) -> None:
    """Fit a hand-written baseline's parameters to a scenario on training drops, and print them.

    Parameters
    ----------
    policy
        The baseline to fit, such as blind, retry, listen, fair-packing or best-fixed.
    generations
        The number of generations of the search, which starts from the stored parameters.
    """
    whole_number("generations", generations, 1, 10_000)
    name = split_name(policy)[1]
    (found,) = (options or EnvironmentOptions()).specifications([policy], home_task(name))
    factory = ready_made(name, found.scenario.definition.id).load()
    if not hasattr(factory, "tune"):
        raise ValueError(f"{name} has no stored parameters")
    print(dumps(factory.tune(found.environment(), generations, found.task)))
