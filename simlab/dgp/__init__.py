"""Private. Data generating processes: from YAML equations to batches of samples, and to their true values.

How a line becomes draws
------------------------
Take ``y: z @ b + normal(sd=s)``, where ``z`` has two entries and ``b`` is the param ``[1, 0.5]``.

1. `reading.read_process` reads the config, its params and functions first. `simlab.expressions` parses the line.
2. `lines.read_system` writes out the vectors and marks the draws, which leaves the scalar equation
   ``y = z1 * 1.0 + z2 * 0.5 + #normal(sd=s)``. All equations together are a `System`, within a `Process`.
3. The runner calls `Process.sample` with the `Shocks` of R replications, each of which has its own generator.
   `equations.simulate` evaluates the equations in order on arrays ``(R, n)``. Only an equation that a lag feeds
   back into runs period by period.
4. ``#normal`` is the method `draws.Draws.normal`. It takes n standard normals from each generator in turn, and
   scales them. So a replication's sample is the same in any batch.

The files
---------
=================  ==========================================================================================
Reading a config   `reading` (start here), `definitions` (params and functions), `resampling` (a data file),
                   `fitted_rows` (the world of a fit)
Vectors            `vectors` writes them out entry by entry, and `lines` does so for the lines under `draw`
Drawing samples    `process`, `equations` and `draws`; `python` for a DGP that is the user's own function
Groups and time    `groups`, `stationarity` (whether to burn in), `autoregression_kernel`
Roles              `roles`: what a method sees of a sample
True values        `population` (a pilot and a census), `truth` (functions and their functionals),
                   `estimands` with `outcome` (what a regression estimates if its error is not centred), and
                   `means` (those that a DGP names, such as an average effect)
=================  ==========================================================================================

Adding to the language
----------------------
The docstring of `draws` says how to add a draw, and that of `simlab.expressions` how to add a function. A function
of a whole vector, such as ``sum``, needs an entry in `vectors.Expander.builtins` and a case in its `builtin_call`.
"""
