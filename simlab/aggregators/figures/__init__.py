"""Figures, in three steps.

1. `sweep`, `exhibits` and `fitted` choose the figures of a sweep, a paper and a fit, and what each panel shows.
2. `plots` draws one panel, such as a Q-Q plot, on Matplotlib's axes.
3. `canvas` gives the panels their grid, legend and style, and saves the figure.

Matplotlib is slow to import, so the rest of simlab imports these modules only when it needs a figure. `fitted` is
the exception, and itself defers that import.
"""
