"""Private. Config files and overrides to plain trees of settings. Only this package knows Hydra."""
