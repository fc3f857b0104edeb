"""From a composed study to its cells, and to the manifest that says what its report shows.

`plan` is the way in, and calls the rest in this order:

1. `study` reads the study's keys, under the command's overrides. `papers` gives a paper's table in that form.
2. `grid` lists the *designs*, the points of the sweep, and gives the dotted settings of each.
3. `cell_factory` turns such settings into a DGP and a method. `datafiles` opens any data that the DGP resamples.
4. `cells` joins the two into a *cell*, which is what the runner replicates. `truths` gives its true values.
5. `exhibits` matches the cells with printed numbers, which `printed` reads, if the study has some.
6. `explain` decides which cells get `limits`: what their methods converge to, from a `census`.
   `wrong_model` gives the variance in that limit, and `ranges` bounds the variables whose range has none.

`narrowing` keeps a study's layouts valid under a command.
`files` writes a study as text, and `replay` makes a stored cell again.
"""
