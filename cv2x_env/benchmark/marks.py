"""Marks, which are the labels that tables, files and figures show beside a method's name."""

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
    """Return a method's marks, such as ("centralized", "shortlist", "in Stack")."""
    return (
        *["centralized"] * centralized,
        *["communicating"] * (communicates and not centralized),
        *[interface] * (interface != RAW),
        *(f"in {name}" for name in wrappers),
        *(changes_text([what]) for what in changes),
        *["trained there"] * trained_there,
    )


def changes_text(changes: Sequence[str]) -> str:
    """Say what a method changed in its evaluation, such as "changed the seeds and the length"."""
    words = ("simulation" if what == "world" else what for what in changes)
    return f"changed the {' and the '.join(words)}"


def trained_there(task: str | None, trained_on: str | None) -> bool:
    """Whether a policy trained on something that should have been held out.

    That is a task which is to be kept out of training, a variant of such a task, or any drop of the
    policy's evaluation.
    """
    if (trained_on or "").endswith(_MET_DROPS):
        return True
    known = TASKS.get(task or "")
    places = [place.partition(" with ")[0] for place in (trained_on or "").split("; ")]
    return bool(known and known.trains_on) and task in places


def with_met_drops(
    trained_on: str | None, training_drops: Iterable[int], scenario: WorldSettings
) -> str | None:
    """Return `trained_on`, with a note if the training met any of this evaluation's drops."""
    if set(training_drops).isdisjoint(scenario.fixed_drops(evaluation=True)):
        return trained_on
    return (trained_on or "a fixed set").removesuffix(_MET_DROPS) + _MET_DROPS


def paid_by(reward: str | None, wrappers: Sequence[str]) -> str | None:
    """Name a reward that these wrappers have changed, as in "Outer(Inner(difference))"."""
    for name in (name for name in wrappers if f"{name}(" not in (reward or "")):
        reward = f"{name}({reward or ''})"
    return reward


def marks_text(marks: Iterable[str]) -> str:
    """Join the marks with commas, leaving out repeated and empty ones."""
    return ", ".join(dict.fromkeys(filter(None, marks)))


def marked(name: str, marks: Iterable[str]) -> str:
    """Return the name, followed by any marks in brackets."""
    text = marks_text(marks)
    return f"{name} ({text})" if text else name
