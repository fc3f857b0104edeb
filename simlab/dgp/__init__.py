"""Private. Data generating processes: YAML equations to batches of samples, and their true values."""
