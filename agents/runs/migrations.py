"""Bringing what earlier releases stored in a run folder to the present format.

| Format | Added |
|---|---|
| 2 | DQNs store decisions, which last until an agent's next, and centre rewards by phase |
| 3 | The interface, the digests of the input files, and the wrappers' state |
| 4 | Checksums, several scenarios, and the federated server's state |
| 5 | A user's network for the DQNs. Our own classes name their state, in place of private names |
"""

import json
from pathlib import Path
from typing import Any

import torch

from cv2x_env import WorldSettings
from cv2x_env.envs.saved_state import Saved

from .files import WEIGHTS_FILE, read_tensors
from .learner import Learner, Trained
from .tensors import Tensors

_ADDED_TO_RUN: dict[str, Any] = {
    **dict.fromkeys(("wrappers", "needs_wrappers", "more_scenarios", "more_input_files"), ()),
    "environment": None,
    "interface": "raw",
    "input_files": {},
}


def _is_dqn(kind: type) -> bool:
    return any(base.__module__ == "cv2x_agents.paper.dqn" for base in kind.__mro__)


def upgrade_run(stored: dict[str, Any], kind: type[Trained[Any]]) -> dict[str, Any]:
    """Add to a run.json the settings that its release trained with but did not store."""
    settings = dict(stored["settings"])
    if _is_dqn(kind) and stored["format_version"] < 5:
        extras = map(settings.get, ("deeper_units", "double", "output_relu", "fingerprint"))
        if any(extras) or settings.get("optimizer") == "rmsprop" or "network" not in settings:
            settings["network"] = "mlp"
        elif (settings["network"] or stored["interface"]) == "per-resource":
            settings["network"] = "per-resource-0.3"
    # These two defaults used to be stored as values, and are now None.
    if stored["format_version"] < 5:
        fields = kind.settings_type.__dataclass_fields__
        is_open = {name for name in settings if name in fields and fields[name].default is None}
        if "hidden_units" in is_open and settings["hidden_units"] == 256:
            settings["hidden_units"] = None
        is_shortlist = stored.get("interface") == "shortlist" and not _is_dqn(kind)
        if "network" in is_open and is_shortlist and settings["network"] == "mlp":
            settings["network"] = None
    if _is_dqn(kind) and stored["format_version"] == 1:
        settings |= {"remember": "subframes", "centre_by_phase": False}
        if settings["reward_scale"] is None and stored["scenario"].get("reward") in ("paper", None):
            settings["reward_scale"] = 3 / stored["scenario"]["num_pairs"]
        if "averaging_period" in settings:
            settings["average_targets"] = False
    stored = _ADDED_TO_RUN | stored | {"settings": settings}
    for scenario in (stored["scenario"], *stored["more_scenarios"]):
        if stored["format_version"] < 5 and scenario.get("objective") == "age":
            scenario["age_cap_ms"] = scenario.get("age_cap_ms") or 1_000_000  # None meant no cap.
    return stored


def trained_on_defaults(stored: dict[str, Any], scenario: WorldSettings, folder: Path) -> bool:
    """Return whether a run.json says `raw` although its learner used its default interface.

    Up to format 4, a `Run` of a plain scenario was written without the defaults that a reference
    learner then applied. The size of the network's input shows whether the learner used another
    interface.
    """
    path = folder / WEIGHTS_FILE
    is_plain = stored["interface"] == "raw" and not stored["wrappers"]
    may_have = is_plain and stored["format_version"] < 5 and "rollout_steps" in stored["settings"]
    return (
        may_have
        and path.exists()
        and int(read_tensors(path)["sizes"][0]) != scenario.observation_size
    )


def upgrade_checkpoint(state: Tensors, learner: Learner, bytes_uploaded: float) -> Tensors:
    """Add what an older checkpoint lacks, from a learner that has not trained yet.

    The checkpoint's content shows what is missing. The format in run.json does not, because a
    resumed run writes its new run.json before its new checkpoint.
    """
    if not _is_dqn(type(learner)):
        return state
    added = {"anchor": state["online"]}
    untrained: tuple[str, ...] = ("cluster_function",)
    if "age_steps" not in state:  # Format 1 stored every step as it ended.
        added["age_steps"] = state["stored"]
        added["discount"] = torch.tensor(vars(learner.settings)["discount"])
        untrained += ("open.", "phase_reward")
    if "server_sums" not in state:  # Before format 4 there was only plain FedAvg.
        added["server_counts"] = torch.tensor([0, int(bytes_uploaded)])
        untrained += ("server", "strategy")
    return (
        {n: x for n, x in learner.training_state().items() if n.startswith(untrained)}
        | added
        | state
    )


def upgrade_env_state(saved: Saved) -> Saved:
    """Rename the state of our own classes, which up to format 4 had their private names."""
    current = {}
    for name, attributes in saved.items():
        if name.startswith(("InterfaceSimulator ", "Others ")):
            name = name.replace("InterfaceSimulator", "Interface")
            attributes = json.loads(json.dumps(attributes).replace('"_', '"'))
        elif "_split" in attributes and "clock" in attributes:  # Only a simulator has these two.
            attributes["is_evaluation"] = bool(attributes.pop("_split"))
            attributes["episode"] = attributes.pop("_episode")
        current[name] = attributes
    return current
