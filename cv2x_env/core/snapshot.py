"""The base of the environments' snapshots."""

import dataclasses
from typing import Self


@dataclasses.dataclass(frozen=True)
class CopyView:
    """A snapshot's arrays. Shapes are given for one copy, and a batch adds a first axis."""

    def world(self, index: int) -> Self:
        """Return the snapshot of the copy with this index, from the snapshot of a batch."""
        own = {name: None if value is None else value[index] for name, value in vars(self).items()}
        return type(self)(**own)
