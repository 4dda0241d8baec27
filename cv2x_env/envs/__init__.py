"""The APIs, which are thin layers over any environment's simulator."""
