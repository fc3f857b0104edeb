"""From config files and a command's overrides to plain trees of settings. Only this package knows Hydra.

Reading
    `yaml_files` reads a file, and `overrides` a command's ``key=value`` arguments. `groups` finds a config's
    file by its name.
Composing
    `composition` merges the files of a DGP, a method or a study, in the order that Hydra gives to `repository`.
    `catalogue` keeps the DGPs and methods that a study uses. `tree` sets dotted keys, and fills in ``${key}``.
Trusting
    A config is data, which someone else may have written. `access` decides what it may read and write, and
    `permission` whether the Python that it names may run.

Nothing here knows what a key means. `simlab.settings` checks the values when `study` makes cells of them.
"""
