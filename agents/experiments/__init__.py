"""Experiments: the paper's figures, the benchmark and the speed test."""
