"""The help texts. A command's first line is its usage, and its second the summary that the overview shows."""

_RUNNING = """\
  reps=N  seed=0  jobs=N (all cores)  out=DIR (a new folder in results/)  figures=false
  backend=dask  scheduler=ADDRESS  shard=3/10

The same command with the same out resumes a study, or adds what is new to it."""

_OVERVIEW = """\
simlab: Monte Carlo studies for sieve econometrics

usage: simlab COMMAND [key=value ...]

{}

Start with: simlab reproduce chen_pouzo_2015/7.2 reps=1000
More: simlab COMMAND --help"""

COMMANDS = {
    "list": """\
simlab list
Show the papers, tables, DGPs, methods, studies and sieves.""",
    "reproduce": f"""\
simlab reproduce [PAPER | PAPER/TABLE ...] [key=value ...]
Rerun published tables and figures, and compare with print.

  simlab reproduce chen_pouzo_2015/7.2 reps=1000
  simlab reproduce chen_pouzo_2015/7.2 dgp.params.sigma=2   (any dgp or method key varies a table)

  reading=matched or stated  data=FILE (for chen_pouzo_2015/engel)
{_RUNNING}""",
    "run": f"""\
simlab run [STUDY | FILE.yaml | +experiment=NAME | dgp=NAME] [key=value ...]
Run a study. A comma list or range(a,b) sweeps a key.

  simlab run dgp=npiv method=sieve_iv method.sieve.dim=3,4,5,6 dgp.n=250,750 reps=2000
  simlab run compare.yaml reps=500
  simlab run +experiment=size --cfg job   (shows the study, and runs nothing)

  method=NAME  method=FILE.py:FUNCTION  dgp=FILE.py:FUNCTION  method.params.NAME=1
  allow_python=true (to run Python that a file names)  same_code=true (to resume after a harmless edit)
  allow_read=PATH (to let a file read outside its folder and the working directory)
  dgp.n=500  dgp.params.NAME=0.5  dgp.functions.h='cos(x)'
  method.sieve.kind=spline  method.sieve.dim=5 (or aic, bic, cv)  method.instrument_sieve.dim='2*dim'
  method.penalty=1e-5  method.functional.kind=point  method.functional.at=0  method.variance=robust
  alternative=0,0.1,0.2  h0.TARGET=0  levels=[0.1,0.05,0.01]  target_mcse=0.002
  table.rows=[dgp.n]  table.columns=[method.sieve.dim]  table.statistics=[reject_0.05]
{_RUNNING}""",
    "new": """\
simlab new dgp|study NAME [from=OTHER]
Write a commented DGP or study that runs.

The file is conf/dgp/NAME.yaml or conf/experiment/NAME.yaml. With from=OTHER it starts as a copy,
which for a study may be of a printed table:

  simlab new study mine from=chen_pouzo_2015/7.2
  simlab new dgp mine from=FITDIR [data=FILE]   (a world like the data of a fit)""",
    "sample": """\
simlab sample dgp=NAME [dgp.KEY=value ...] [seed=0] [rep=0] [out=FILE]
Write one data set as CSV.

The file is NAME.csv by default, and standard output with out=-.""",
    "fit": """\
simlab fit FILE outcome=Y nonparametric=X [key=value ...]
Fit a method to real data.

  simlab fit engel95.csv method=sieve_iv outcome=food nonparametric=logexp instruments=logwages

  linear=A,B  instruments=A,W (every exogenous variable)  where='nkids == 0'  h0.TARGET=0  out=DIR
  outcome='log(wage)'  linear='z,z * w,region * z' (any role takes an expression in the columns)
  method=NAME and the method.* keys of run
  linear=region,i.year (text, labelled and i. columns become dummies)  base.region=south
  cluster=firm or cluster=firm,year  time=date (orders the rows, for a long-run variance)
  absorb=unit,year (fixed effects)  weights=w
  missing=-99,-9  missing.age=999  skip=2,42 (lines that are not data)  dayfirst=true
  sheet=NAME  encoding=cp1251  delimiter=';'  decimal=,""",
    "check": f"""\
simlab check FITDIR [key=value ...]
Try a fit's method in a world like its data: are its intervals to be trusted?

  simlab check card reps=1000
  simlab check card method=tsls,liml dgp.n=1000,3000   (the keys and sweeps of run)

  data=FILE (if it has moved, or lies outside the working directory)
{_RUNNING}""",
    "report": """\
simlab report DIR [FILE.yaml] [key=value ...]
Write the tables and figures again, without simulating.

The file declares tables, plots and names, which later reports keep.

  tables.NAME.digits=2  tables.NAME=null (removes it)  names.dgp.n='{math: n}'
  table.rows=[dgp.n] (lays out the standard tables)  figures=false, all or NAME,NAME  out=DIR""",
    "compare": """\
simlab compare FITDIR... [out=FILE.tex] [key=value ...]
Set fits of real data side by side in a regression table.

  targets=A,B  names.A=HEADING  digits=3  stars=true  caption=TEXT  label=tab:main  note=TEXT
  out=FILE.tex, FILE.md or FILE.html""",
    "replay": """\
simlab replay DIR cell=0 rep=0 [out=FILE] [allow_python=true]
Rerun one replication, and write its data as CSV.

Cells and replications count from 0, as in cells.csv and failures.csv.""",
    "merge": """\
simlab merge DIR... out=DIR
Join the shards of one study.""",
}


def overview() -> str:
    """Return the text of ``simlab --help``."""
    lines = [f"  {name:<11}{text.splitlines()[1]}" for name, text in COMMANDS.items()]
    return _OVERVIEW.format("\n".join(lines))
