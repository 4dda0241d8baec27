"""`cv2x reproduce`: the runs, figures and claims of the paper's section V."""
