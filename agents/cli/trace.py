"""`cv2x trace`."""

from json import dumps
from pathlib import Path

from cv2x_env import Scenario
from cv2x_env.roads.traces import load_trace

from ..support.terminal import print_table
from .options import Assignments, parse_assignments


def command(file: Path, /, *, assignments: Assignments = [], json: bool = False) -> None:  # noqa: B006
    """Say what a SUMO floating-car file holds.

    Parameters
    ----------
    file
        FCD as XML or CSV, gzipped or not.
    assignments
        name=value, such as trace_coordinates=degrees or trace_start_s=60.
    json
        Print only JSON.
    """
    scenario = Scenario(trace=str(file)).replace(**parse_assignments(assignments))
    summary = load_trace(scenario).summary(scenario.num_ivues)
    if json:
        print(dumps(summary))
    else:
        print_table(str(file), ["", "found"], [[k, str(value)] for k, value in summary.items()])
