"""What every world is built on: settings, seeds, keyed draws, compiling, threads and files."""
