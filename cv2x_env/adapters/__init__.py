"""Adapters for third-party libraries. A library is imported only together with its adapter."""
