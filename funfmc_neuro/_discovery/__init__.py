"""From paths to one table of runs. Nothing here opens a series."""
