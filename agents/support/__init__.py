"""What the learners, baselines and commands share."""
