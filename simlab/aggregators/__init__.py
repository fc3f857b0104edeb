"""Private. From stored replications to measures, tables, figures and the report.

The numbers, in the order in which they are computed:

- `replications` reads a cell from the store, and arranges its columns by target.
- `measures` has the formula of each statistic in summary.csv, and `montecarlo` the arithmetic of its error.
- `summary` computes every measure of every cell of a sweep.
- `differences`, `rates` and `comparison` set these against other methods, other sample sizes and print.
- `causes` splits a miss in coverage into its parts.

Their presentation:

- `wording` says what a reader calls the keys and the targets, and `names` what the user does, perhaps in `mathematics`.
- `declared` has the tables, plots and names that a study or a report's file asks for.
- `tables` and `figures` each have a general part, which lays out any numbers, and a module `sweep`, which
  chooses what a sweep shows.
- `report` puts them into a `document`, which writes the files. `outputs` keeps it from replacing the user's.
"""
