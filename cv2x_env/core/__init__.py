"""What all environments build on: settings, seeds, random draws, compiling, threads and files."""
