"""From the command line to an output folder."""
