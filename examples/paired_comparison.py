"""Print each policy's lead over a baseline, with its 95% interval.

All policies meet the same drops, and the lead is their mean difference on those. That takes out
the luck of the drops. Run it as:

    python examples/paired_comparison.py TASK BASELINE POLICY...
"""

import argparse

import numpy as np

import cv2x_env
from cv2x_agents.cli.options import parse_assignments
from cv2x_agents.loading import load_policy
from cv2x_env.benchmark.statistics import format_estimate, mean_estimate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", default=["k20", "turns", "pretrained"])
parser.add_argument("--episodes", type=int)
parser.add_argument("--set", nargs="+", default=[], help="changes to the task, as name=value")
parser.add_argument("--baseline", nargs="+", default=[], help="baseline settings, as name=value")
parser.add_argument("--show", nargs="+", default=[], help="further metrics to print")
arguments = parser.parse_args()

task_name, *names = arguments.names
task = cv2x_env.TASKS[task_name]
scenario = task.scenario.replace(**parse_assignments(arguments.set))
episodes = arguments.episodes or (task.episodes if task.anonymous else 2000)
results = []
for name in names:
    policy = load_policy(name, scenario, **parse_assignments([] if results else arguments.baseline))
    results.append(cv2x_env.evaluate(policy, scenario, episodes, anonymous=task.anonymous))
    own, baseline = (x.per_episode[x.metric] for x in (results[-1], results[0]))
    others = "".join(f", {x} {results[-1].metrics[x]['mean']:.3f}" for x in arguments.show)
    lead = format_estimate(mean_estimate(own - baseline))
    print(f"{name}: {np.nanmean(own):.3f}, lead {lead}{others}")
