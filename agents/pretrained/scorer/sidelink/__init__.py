"""The sidelink's scorer."""
