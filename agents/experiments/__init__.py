"""Experiments: the paper's figures, the benchmark, the speed test and the demo."""
