"""What another library's model must remember of the environment that it trained in."""

from typing import Any

from ..core.parts import PartError
from ..core.policy import PolicyInfo
from ..roads.settings import traces_of
from .batch import BatchEnv
from .meaning import Meaning
from .saved_state import Saved, save_state


def note_of(batch: BatchEnv, first: Saved | None = None) -> dict[str, Any]:
    """Describe the batch now in plain values. `first` is its wrappers' state before training."""
    note = {
        "has_played": batch.simulator.seeds is not None,
        "needs_wrappers": batch.needed_wrappers(),
        "training_traces": traces_of([batch.scenario]),
        "training_drops": batch.scenario.fixed_drops(),
        "wrapper_state": {},
        "first": first,
    }
    try:
        needed = [one for one in batch.wrappers() if not one.changes_only_rewards]
        note["wrapper_state"] = save_state(needed, first)
    except PartError as error:  # Such a wrapper can train, and is refused only for evaluation.
        note["error"] = str(error)
    return note


class _LiveNote:
    """Turns into the batch's present note whenever it is copied or pickled."""

    def __init__(self, batch: BatchEnv) -> None:
        self._batch = batch
        self._first = note_of(batch)["wrapper_state"]

    def __reduce__(self) -> tuple[type, tuple[object]]:
        return dict, (note_of(self._batch, self._first),)


def mark_space(space: object, batch: BatchEnv) -> None:
    """Attach what an evaluation needs to a space, since SB3 saves the spaces with a model."""
    meaning = vars(Meaning.of(batch.scenario, batch.interface))
    vars(space).update(interface=batch.interface, meaning=meaning, note=_LiveNote(batch))


def declare_note(policy: object, note: dict[str, Any]) -> None:
    """Set a policy's attributes from a note, or raise if its wrappers' state could not be saved."""
    if "error" in note:
        raise PartError(note["error"])
    for name in note.keys() & PolicyInfo.__dataclass_fields__:
        setattr(policy, name, note[name])
