"""The built-in environments. Each can be read alone, and none imports another."""
