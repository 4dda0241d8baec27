"""The engine of `cv2x benchmark` and `cv2x sweep`: entries, trials, jobs and their processes."""
