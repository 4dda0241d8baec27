"""Rules for the crossroad."""
