"""`cv2x list`."""

from cv2x_env import TASKS

from ..catalogue import BY_ENVIRONMENT, LEARNERS
from ..experiments.terminal import print_table


def command() -> None:
    """Describe every built-in policy and task."""
    for environment, ready in BY_ENVIRONMENT.items():
        learners = {
            name: one._replace(centralized=one.centralized and environment not in one.also_in)
            for name, one in LEARNERS.items()
            if one.environment in (None, environment) or environment in one.also_in
        }
        rows = [
            [name, kind + ", centralized" * policy.centralized, policy.description]
            for kind, policies in (("ready", ready), ("learner", learners))
            for name, policy in policies.items()
        ]
        print_table(f"Policies of {environment}", ["name", "kind", "what it does"], rows)
    rows = []
    for task in TASKS.values():
        changed = ", ".join(f"{name}={value}" for name, value in task.scenario.changed().items())
        rows.append(
            [task.name, task.suite, str(task.version), task.metric, task.description, changed]
        )
    print_table(
        "Tasks", ["name", "suite", "version", "ranked by", "what it tests", "settings"], rows
    )
