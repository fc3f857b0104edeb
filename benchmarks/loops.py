"""One replication of each paper's tables, as a researcher's own loop would compute it.

Each loop draws a design's sample once and fits every row of the tables on it. The rows share what they can.
"""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
from numpy.random import Generator

from .plain import chen_2007, chen_liao, chen_liao_sun, chen_pouzo, hsu_kuan

Loop = Callable[[Generator], object]
RHOS = (0, 0.25, 0.5, 0.75)


def designs(paper: str, *tables: str) -> list[dict[str, str]]:
    with (Path(__file__).parents[1] / "experiments" / paper / "published.csv").open() as file:
        found = dict.fromkeys(row["design"] for row in csv.DictReader(file) if row["table"] in tables)
    return [dict(part.split("=") for part in design.split(";")) for design in found]


NPIV, NPQIV = designs("chen_pouzo_2015", "7.2"), designs("chen_pouzo_2015", "7.1")
CHEN = designs("chen_2007", "1", "2")
GRIDS = np.linspace(0.13, 3.19, 201), np.linspace(0.025, 0.975, 201)


def npiv(rng: Generator, fit: Callable[..., object] = chen_pouzo.npiv) -> None:
    sample = chen_pouzo.draw(rng)
    for row in NPIV:
        fit(sample, row["q"], row["p"])


def pouzo(rng: Generator) -> None:
    npiv(rng)
    sample = chen_pouzo.draw(rng, quantile=True)
    for row in NPQIV:
        chen_pouzo.npqiv(sample, row["q"], row["p"], float(row["lambda"]))


def liao(rng: Generator) -> None:
    for (n, pairs), rho in product(((200, 10), (500, 15), (1000, 20)), RHOS):
        chen_liao.two_step(chen_liao.draw(rng, n, rho), pairs)


def liao_sun(rng: Generator, fit: Callable[..., object] = chen_liao_sun.partially_linear) -> None:
    for n, rho in product((100, 500), RHOS):
        sample = chen_liao_sun.draw(rng, n, rho)
        for basis in ("trig", "spline"):
            fit(sample, basis)


def _hsu_kuan_samples() -> dict[tuple, list[tuple[str, int]]]:
    samples: dict[tuple, dict] = {}
    for row in designs("hsu_kuan", *"12345"):
        design = tuple((key, float(row[key])) for key in ("x_mean", "rho", "sigma2") if key in row)
        samples.setdefault((int(row["n"]), design), {})[row["estimator"], int(row.get("k", 5))] = None
    return {key: list(estimators) for key, estimators in samples.items()}


HSU_KUAN = _hsu_kuan_samples()


def kuan(rng: Generator) -> None:
    for (n, design), estimators in HSU_KUAN.items():
        sample, starts = hsu_kuan.draw(rng, n, **dict(design)), rng.standard_normal(3)
        for estimator, k in estimators:
            hsu_kuan.local_search(hsu_kuan.criterion(sample, estimator, k), starts)


def chen(rng: Generator, library: bool = False) -> None:
    samples = {r: chen_2007.draw(rng, r=float(r)) for r in ("0", "0.1", "0.9")}
    for row in CHEN:
        given = samples[row["r"]], row["basis"], int(row["k1"]), int(row["k2"])
        if library:
            chen_2007.iv_linearmodels(*given)
        else:
            chen_2007.profile_iv(*given, float(row["lambda1"]), float(row["lambda2"]), *GRIDS)


@dataclass(frozen=True)
class Case:
    name: str
    tables: Sequence[str]
    reps: int  # for simlab
    plain: Loop
    library: Loop | None
    normals: int  # the random numbers of one replication
    uniforms: int = 0


def _tables(paper: str, *names: str) -> list[str]:
    return [f"{paper}/{name}" for name in names]


TABLE_7_2 = Case(
    "Table 7.2 alone",
    _tables("chen_pouzo_2015", "7.2"),
    5000,
    npiv,
    lambda rng: npiv(rng, chen_pouzo.npiv_linearmodels),
    3 * 750,
)
PAPERS = [
    Case("Chen (2007)", _tables("chen_2007", *"12"), 4000, chen, lambda rng: chen(rng, True), 6000, 9000),
    Case(
        "Hsu and Kuan",
        _tables("hsu_kuan", *"12345"),
        5000,
        kuan,
        None,
        sum(n * {"x_mean": 2, "rho": 3, "sigma2": 1}[design[0][0]] + 3 for n, design in HSU_KUAN),
        5 * 350,
    ),
    Case(
        "Chen, Liao and Sun",
        _tables("chen_liao_sun_2012", "8.1"),
        10_000,
        liao_sun,
        lambda rng: liao_sun(rng, chen_liao_sun.partially_linear_statsmodels),
        6 * 4 * 600,
    ),
    Case(
        "Chen and Liao",
        _tables("chen_liao_2015", "7.1", "7.2", "F.1", "F.2", "F.3"),
        10_000,
        liao,
        None,
        7 * 4 * 1730,
    ),
    Case("Chen and Pouzo", _tables("chen_pouzo_2015", "7.1", "7.2", "7.3"), 5000, pouzo, None, 6 * 750),
]
