"""Rules for the sidelink."""
