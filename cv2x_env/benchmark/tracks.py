"""The benchmark's tracks. Each fixes how all its learners train on the six anonymous tasks."""

from collections.abc import Iterable
from dataclasses import dataclass

from ..core.settings import unknown_name

OPEN = "open"  # This stands for the track of a row that names none, or does not keep to it.
TRACK_SUITE = "anonymous"
OTHER_TASK = "is on a task outside the tracks"  # This is one of the reasons why a row is open.


@dataclass(frozen=True)
class Track:
    """What all the rows of a track train with.

    Attributes:
        interface: The interface through which the agents observe and act.
        reward: The name of the reward that they train on.
        description: What the track tests.
        learners: The built-in learners that `cv2x benchmark` runs on the track if no policy is
            named.
        steps: The most steps that one training may take, over all copies of the environment.
    """

    interface: str
    reward: str
    description: str
    learners: tuple[str, ...] = ("ippo", "mappo", "iql")
    steps: int = 100_000


# These learners add the agents' rewards up, which has a meaning only for a team's reward.
MIXERS = ("vdn", "qmix")
TEAM = "team"
TRACKS = {
    "guided": Track("shortlist", "difference", "learning with every aid"),
    TEAM: Track("shortlist", "fair", "credit assignment", (*Track.learners, *MIXERS)),
    "raw": Track("raw", "difference", "memory, and a large action space"),
}


def checked_track(name: object) -> str | None:
    """Check and return the name of a track. Return None for `OPEN` and for None."""
    if name not in (None, OPEN, *TRACKS):
        raise ValueError(unknown_name("track", str(name), [*TRACKS, OPEN]))
    return None if name in (None, OPEN) else str(name)


def open_mark(reasons: Iterable[str]) -> str:
    """Return the mark that says why a row is open, or an empty text if there is no reason."""
    text = " and ".join(dict.fromkeys(reasons))
    return text and f"{OPEN}, as it {text}"


def name_on_track(name: str, track: str | None) -> str:
    """Return the name of a policy's row on a track, such as "ippo@raw"."""
    return f"{name}@{track}" if track else name
