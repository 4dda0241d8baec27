"""One-off studies, and the speed test. Only `cv2x reproduce` and `cv2x speed` import them."""
