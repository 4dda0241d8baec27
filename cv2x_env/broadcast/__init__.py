"""What the LTE and NR sidelinks share, in which every vehicle broadcasts to those round it."""
