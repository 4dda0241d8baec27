"""Each policy's lead over a baseline, world by world, which cancels the worlds' own luck.

python examples/paired_comparison.py TASK BASELINE POLICY...
"""

import sys

import numpy as np

import cv2x_env
from cv2x_agents.loading import load_policy
from cv2x_env.benchmark.statistics import format_estimate, mean_estimate

task, *names = sys.argv[1:] or ("k20", "turns", "pretrained")
scenario = cv2x_env.TASKS[task].scenario
scores = np.array(
    [cv2x_env.evaluate(load_policy(n, scenario), task, 2000).per_episode["score"] for n in names]
)
for name, own in zip(names, scores, strict=True):
    print(f"{name}: {np.nanmean(own):.3f}, lead {format_estimate(mean_estimate(own - scores[0]))}")
