"""What every table, file and figure says beside an entry's name."""

from collections.abc import Iterable, Sequence

from ..core.registry import TASKS
from ..core.scenario import WorldSettings
from ..interfaces.simulator import RAW

_MET_DROPS = ", including drops of this evaluation"


def method_marks(
    centralized: bool,
    interface: str,
    wrappers: Sequence[str],
    changes: Sequence[str] = (),
    communicates: bool = False,
    trained_there: bool = False,
) -> tuple[str, ...]:
    """Such as ("centralized", "shortlist", "in Stack", "changed the seeds")."""
    return (
        *["centralized"] * centralized,
        *["communicating"] * (communicates and not centralized),
        *[interface] * (interface != RAW),
        *(f"in {name}" for name in wrappers),
        *(f"changed the {what}" for what in changes),
        *["trained there"] * trained_there,
    )


def trained_there(task: str | None, trained_on: str | None) -> bool:
    """Whether a policy met a task that is to be kept out of its training, or a variant of it,
    or any of the drops of its evaluation.
    """
    if (trained_on or "").endswith(_MET_DROPS):
        return True
    known = TASKS.get(task or "")
    places = [place.partition(" with ")[0] for place in (trained_on or "").split("; ")]
    return bool(known and known.trains_on) and task in places


def with_met_drops(
    trained_on: str | None, training_drops: Iterable[int], scenario: WorldSettings
) -> str | None:
    """Where a policy trained, and whether that included drops of an evaluation in this scenario."""
    if set(training_drops).isdisjoint(scenario.fixed_drops(evaluation=True)):
        return trained_on
    return (trained_on or "a fixed set").removesuffix(_MET_DROPS) + _MET_DROPS


def paid_by(reward: str | None, wrappers: Sequence[str]) -> str | None:
    """The name of a reward after these wrappers, innermost first, have changed or replaced it."""
    for name in (name for name in wrappers if f"{name}(" not in (reward or "")):
        reward = f"{name}({reward or ''})"
    return reward


def marks_text(marks: Iterable[str]) -> str:
    """Each mark once."""
    return ", ".join(dict.fromkeys(filter(None, marks)))


def marked(name: str, marks: Iterable[str]) -> str:
    """The name, with any marks in brackets."""
    text = marks_text(marks)
    return f"{name} ({text})" if text else name
