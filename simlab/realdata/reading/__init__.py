"""Private. Reads a user's data file into a table of named columns."""
