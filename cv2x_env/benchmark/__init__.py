"""The benchmark's evaluation, statistics, result files and reports. None of it needs torch."""
