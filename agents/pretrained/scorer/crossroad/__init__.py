"""The crossroad's scorer."""
