"""Private. From design cells to stored replications.

`runner.fill` is the way in. It asks the store (`store`) which replications are missing, cuts those into tasks
(`tasks`), and has `joblib.Parallel` perform them, in this process or on workers (`parallel`, with `cluster` for
Dask). A task (`work`) draws batches of samples, applies the methods to them (`compute`), and returns each cell's
statistics as Parquet bytes (`columns`), which only the main process writes to the store.
"""
