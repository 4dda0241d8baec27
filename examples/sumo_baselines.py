"""The baselines on a SUMO trace with buildings. grid/make_trace.sh made the trace."""

from pathlib import Path

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env.benchmark.statistics import format_estimate

grid = Path(__file__).parent / "grid"
roads = cv2x_env.Scenario(trace=grid / "fcd.xml.gz")
for name in ("random-selection", "blind-turns", "turns", "packing", "pretrained"):
    policy = load_policy(name, roads)  # It is tuned on the trace's training part.
    for buildings in (None, grid / "buildings.poly.xml"):
        result = cv2x_env.evaluate(
            policy, episodes=300, scenario=roads.replace(trace_buildings=buildings)
        )
        rule = "buildings" if buildings else "same street"
        print(f"{name:17} {rule:12} {format_estimate(result.metrics['score'])}")
