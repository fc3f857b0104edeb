"""Private. From settings to design cells, and from cells to stored replications."""
