"""`cv2x list`."""

from cv2x_env import TASKS, Scenario

from ..catalogue import LEARNERS, READY_MADE
from ..terminal import print_table


def command() -> None:
    """Describe every built-in policy and task."""
    rows = [
        [name, kind + ", centralized" * entry.centralized, entry.description]
        for kind, entries in (("ready", READY_MADE), ("learner", LEARNERS))
        for name, entry in entries.items()
    ]
    print_table("Policies", ["name", "kind", "what it does"], rows)
    defaults, rows = Scenario().to_dict() | {"num_pairs": None}, []
    for task in TASKS.values():
        settings = task.scenario.to_dict().items()
        changed = [f"{name}={value}" for name, value in settings if value != defaults[name]]
        rows.append([task.name, str(task.version), ", ".join(changed)])
    print_table("Tasks", ["name", "version", "settings"], rows)
