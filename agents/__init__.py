"""Learners, baselines, experiments and the `cv2x` command. Needs the `agents` extra."""
