"""Figures. A user's, the standard ones and a paper's all take the same steps.

1. `plot` has the keys that describe a figure: what it shows, and which keys set its panels and its curves apart.
2. `sweep` and `exhibits` find the numbers or the replications that it shows, each under its labels.
3. `layout` shares them among panels and series by those labels.
4. `panels` draws one panel of each kind, such as a Q-Q plot, on Matplotlib's axes.
5. `canvas` gives the panels their grid, legend and style, and saves the figure.

`fitted` draws the function of a fit. Matplotlib is slow to import, so `panels`, `canvas` and `exhibits`, which need
it, are imported only when a figure is drawn.
"""
