"""Private. From a composed study, which may be a paper's table, to its cells and to what its report shows."""
