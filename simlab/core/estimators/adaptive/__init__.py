"""The adaptive dimension and its uniform bands."""
