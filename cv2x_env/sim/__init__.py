"""The simulator: array state and compiled kernels over a batch of worlds. Private."""
