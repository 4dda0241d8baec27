"""`cv2x settings`."""

from cv2x_env.core.describing import describe
from cv2x_env.core.registry import resolve_scenario

from ..catalogue import LEARNERS, learner_class
from ..experiments.terminal import print_table
from .options import SharedOptions


def command(name: str | None = None, /, *, own: SharedOptions | None = None) -> None:
    """List the settings of an environment or a learner, with their meanings.

    Parameters
    ----------
    name
        An environment id, a task, a scenario file, or a learner from `cv2x list`.
    """
    parts = (own or SharedOptions()).settings()
    if name in LEARNERS:
        settings = learner_class(name).settings_type()
        title = f"The learner {name}"
    else:
        settings = scenario = resolve_scenario(name, None, **parts)
        title = scenario.definition.id
    changed = settings.changed()
    rows = [
        [
            one.name,
            one.default,
            *[str(changed.get(one.name, ""))] * bool(changed),
            one.limits,
            one.meaning,
        ]
        for one in describe(type(settings))
    ]
    print_table(
        title, ["setting", "default", *[f"in {name}"] * bool(changed), "range", "meaning"], rows
    )
