"""Private. The functions that `simlab` exports; the command line calls the same ones."""
