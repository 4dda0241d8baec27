"""`cv2x trace`."""

from json import dumps
from pathlib import Path

from cv2x_env import Scenario
from cv2x_env.core.scenario import warn
from cv2x_env.roads.traces.survey import survey
from cv2x_env.roads.traces.trace import read_trace

from ..experiments.terminal import print_table
from .options import Assignments, parse_assignments


def command(file: Path, /, *, assignments: Assignments = [], json: bool = False) -> None:  # noqa: B006
    """Say what a traffic trace holds, and what would spoil a run on it.

    Parameters
    ----------
    file
        The trace. It is SUMO's floating-car data as XML, CSV or Parquet, an ns-2 mobility file, or
        a table with the columns time, id, x, y and optionally speed.
    assignments
        Change a setting, as in trace_coordinates=degrees or trace_start_s=60. This option may be
        repeated.
    json
        Print only JSON.
    """
    scenario = Scenario(trace=str(file)).replace(**parse_assignments(assignments))
    figures, concerns = survey(scenario, "pair_range_m", uses_base_station=True)
    summary = read_trace(scenario).summary(scenario.num_ivues) | figures
    for concern in concerns:
        warn(concern)
    if json:
        print(dumps(summary | {"warnings": concerns}))
    else:
        print_table(str(file), ["", "found"], [[k, str(value)] for k, value in summary.items()])
