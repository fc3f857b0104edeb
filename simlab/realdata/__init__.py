"""Fitting one real data set, as a batch of one, with the methods that the simulations use. This package is private.

``simlab.fit`` takes these steps:

1. `reading` turns a file or a frame into a table of columns.
2. `sample` takes the rows and columns that the roles need, with the help of `dummies`, `interactions`, `panels`,
   `time_order` and `notes`.
3. `redundancy` drops or refuses the regressors and instruments that add nothing, up to their `rounding`.
4. `default_method` fills in the settings that the user has left open.
5. `estimation` runs the method.
6. `report` prints the summary and writes the files, among them the `model_sheet` for a regression table.

Afterwards `prediction` gives predictions, residuals and the covariance. For a check, `world` makes a DGP like the
data, and `record` writes and reads the file by which a fit's folder names the data.
"""
