"""What the worlds share in which every vehicle broadcasts to all those round it."""
