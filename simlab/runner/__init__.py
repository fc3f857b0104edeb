"""Private. From design cells to stored replications.

`runner.fill` is the way in. It asks the store (`store`) which replications are missing, cuts those into tasks
(`tasks`), and has `joblib.Parallel` perform them, in this process or on workers (`parallel`, with `cluster` for
Dask). A task (`work`) draws batches of samples, applies the methods to them (`compute`), and returns each cell's
statistics as Parquet bytes (`columns`), which only the main process writes to the store.

==========================  ==================================================================
`cells`, `options`          What is replicated, and the commands' keys such as reps and jobs
`records`, `continuity`     What a store remembers of a cell, and whether a study may go on
`merge`                     Joining the shards of one study
`sizes`, `memory`           How many numbers a study holds, and the settings of a worker
==========================  ==================================================================
"""
