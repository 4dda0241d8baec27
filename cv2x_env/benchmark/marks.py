"""What every table, file and figure says beside an entry's name."""

from collections.abc import Iterable, Sequence

from ..core.registry import TASKS
from ..interfaces.simulator import RAW


def entry_marks(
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
    """Whether a policy met a task that is to be kept out of its training, or a variant of it."""
    known = TASKS.get(task or "")
    places = [place.partition(" with ")[0] for place in (trained_on or "").split("; ")]
    return bool(known and known.trains_on) and task in places


def marks_text(marks: Iterable[str]) -> str:
    """Each mark once."""
    return ", ".join(dict.fromkeys(filter(None, marks)))


def marked(name: str, marks: Iterable[str]) -> str:
    """The name, with any marks in brackets."""
    text = marks_text(marks)
    return f"{name} ({text})" if text else name
