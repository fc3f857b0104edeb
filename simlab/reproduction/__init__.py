"""Private. From the papers' YAML files to the cells and exhibits of a reproduction."""
