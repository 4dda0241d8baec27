"""The built-in worlds. Each reads alone, and none imports another."""
