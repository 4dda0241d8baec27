"""The sub-commands of `cv2x`, one a file."""
