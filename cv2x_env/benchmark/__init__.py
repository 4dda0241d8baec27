"""The benchmark: tasks, evaluation, statistics, result files and reports. Needs no torch."""
