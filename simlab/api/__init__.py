"""Private. The functions and classes that `simlab` exports. The commands call the same ones.

`studies` runs and merges Monte Carlo studies, and `results` reads them. `samples` draws one data set, and `data`
fits a real one.
"""
