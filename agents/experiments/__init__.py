"""Planning and running experiments, for `compare`, `cv2x benchmark` and `cv2x sweep`."""
