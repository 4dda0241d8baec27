"""The base of the worlds' privileged views."""

import dataclasses
from typing import Self


@dataclasses.dataclass(frozen=True)
class CopyView:
    """Arrays whose shapes are given for one world; a batch's have a leading axis of worlds."""

    def world(self, index: int) -> Self:
        """One world of a batch's snapshot."""
        own = {name: None if value is None else value[index] for name, value in vars(self).items()}
        return type(self)(**own)
