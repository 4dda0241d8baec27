"""One module for each third-party library. Each imports its library only when it is imported."""
