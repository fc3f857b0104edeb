"""Private. The functions and classes that `simlab` exports. The commands call the same ones.

`studies` runs and merges Monte Carlo studies, and `results` reads them. `samples` draws one data set, and `data`
fits a real one. `checks` tries a fit in a world like its data, and `regressions` sets fits side by side. `views` has
the data frames, tables and figures that they all hand out.
"""
