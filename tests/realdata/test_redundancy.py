"""Fixed effects that overlap, and regressors that have no variation of their own."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose

import simlab
from tests.realdata.reading.formats import saved

RNG = np.random.default_rng(8)
FIRM, YEAR = np.repeat(np.arange(24), 5), np.tile(np.arange(2000, 2005), 24)
PANEL = pd.DataFrame(RNG.normal(size=(120, 4)), columns=["x", "w", "v", "y"]).assign(
    firm=FIRM,
    year=YEAR,
    sector=FIRM // 6,
    twin=-FIRM,
    age=YEAR - 1990 - FIRM % 3,
    size=RNG.normal(size=24)[FIRM],
)
PANEL = PANEL.assign(x=PANEL.x + PANEL.w, cell=PANEL.sector * 10_000 + YEAR, post=(YEAR > 2001) * 1)


def fit(data, linear, **keys):
    return simlab.fit(data, outcome="y", linear=linear, **keys)


def coefficient(fitted, name="x"):
    return fitted.estimates.set_index("target").estimate[name]


def with_all_dummies(data, *categories):
    terms = np.column_stack([data.x, *(pd.get_dummies(data[name], dtype=float) for name in categories)])
    return np.linalg.lstsq(terms, data.y)[0][0]


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("categories", "note"),
    [
        (["sector", "firm"], "firm"),
        (["firm", "twin"], "twin is dropped, as it is absorbed by the effects of firm"),
        (["firm", "year", "age"], "overlaps the effects of firm"),
        (["year", "cell", "firm"], "cell overlaps the effects of firm"),
    ],
)
def test_redundant_dummies_are_dropped(categories, note, intercept):
    fitted = fit(
        PANEL, ["x", *(f"i.{name}" for name in categories)], settings={"method.intercept": intercept}
    )
    assert_allclose(coefficient(fitted), with_all_dummies(PANEL, *categories))
    assert note in str(fitted)


@pytest.mark.parametrize(
    "keys", [{"cluster": "firm"}, {"nonparametric": "v", "settings": {"method.sieve.dim": 3}}]
)
def test_a_nested_category_changes_nothing(keys):
    both, finer = (fit(PANEL, ["x", *extra, "i.firm"], **keys).estimates for extra in (["i.sector"], []))
    pd.testing.assert_frame_equal(both, finer)


def test_redundant_instruments_are_dropped():
    effects = ["i.sector", "i.firm"]
    fitted = fit(PANEL, ["x", *effects], instruments=["size", "w", "i.twin", *effects])
    expected = IV2SLS(PANEL.y, pd.get_dummies(PANEL.firm, dtype=float), PANEL.x, PANEL.w).fit()
    assert_allclose(coefficient(fitted), expected.params["x"])
    with pytest.raises(simlab.SimlabError, match=r"size is constant within each firm.*too few for x"):
        fit(PANEL, ["x", *effects], instruments=["size", *effects])


@pytest.mark.parametrize("label", [int, "unit {}".format])
def test_singletons_change_no_slope(label):
    data = PANEL.assign(firm=[label(j) for j in np.where(FIRM < 8, FIRM, 100 + np.arange(120))])
    fitted = fit(data, ["x", "i.firm"])
    assert_allclose(coefficient(fitted), with_all_dummies(PANEL[FIRM < 8], "firm"))
    assert "80 of its values are in one row only" in str(fitted)


@pytest.mark.parametrize(
    ("linear", "keys", "message"),
    [
        (["i.year", "i.firm", "size"], {}, "^size is constant within each firm, .*drop size or firm$"),
        (["post", "i.firm", "i.year"], {}, "^post is constant within each year"),
        (["age", "i.firm", "i.year"], {}, "^age is absorbed by the effects of firm and year"),
        (["x", "year", "age", "i.firm"], {}, "^age is a combination of year and the effects of firm"),
        (["x", "i.firm"], {"nonparametric": "size"}, "^size is constant within each firm"),
        (["x", "post"], {"where": "year > 2002"}, "^post is 1 in all 48 rows used.*drop it or the filter"),
        (["x", "post"], {"where": "year < 2002"}, "^post is 0 in all 48 rows used"),
        (["x", "post"], {"where": "year > 2002", "instruments": ["w", "post"]}, "^post is 1 in all"),
        (["x", "post"], {"missing": {"post": 0}}, "^post is 1 in all 72 rows used"),
    ],
)
def test_a_regressor_without_variation_of_its_own_is_named(linear, keys, message):
    with pytest.raises(simlab.SimlabError, match=message):
        fit(PANEL, linear, **keys)


def test_a_methods_error_names_what_the_user_can_drop():
    data = PANEL.assign(era=np.where(PANEL.post, "late", "early"))
    with pytest.raises(simlab.SimlabError, match="drop era,"):
        fit(data, "era", nonparametric="year", settings={"method.sieve.dim": 5})
    with pytest.raises(simlab.SimlabError, match="post is 1 in all 48 rows"):
        simlab.fit(PANEL, residual="y - a - b * post", parameters=["a", "b"], where="year > 2002")


def test_a_constant_is_the_intercept_only_if_it_is_meant_as_that():
    expected = coefficient(fit(PANEL, "x"), "intercept")
    assert_allclose(coefficient(fit(PANEL.assign(const=1), ["const", "x"]), "const"), expected)
    fitted = fit(PANEL.assign(k=2), ["k", "x"], settings={"method.intercept": False})
    assert_allclose(coefficient(fitted, "k"), expected / 2)
    with pytest.raises(simlab.SimlabError, match="post is 1 in all 72 rows"):
        fit(PANEL.query("post == 1"), ["x", "post"])


@pytest.mark.parametrize(
    ("kind", "how"),
    [(kind, {}) for kind in ("frame", "dta", "parquet", "sav", "csv", "xlsx")]
    + [("csv", {"float_format": digits}) for digits in ("%g", "%.6f", "%.9g")],
)
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (50, 1), (3e3, 1e2)])
def test_collinearity_shows_through_single_precision(kind, how, origin, unit):
    a, b = origin + unit * PANEL.w, unit * PANEL.v
    data = PANEL.assign(a=a, b=b, gap=a - 2 * b, near=a - 2 * b + 1e-2 * unit * PANEL.x).astype("float32")
    data = saved(data, kind, **how)
    with pytest.raises(simlab.SimlabError, match=r"^gap is a combination of a and b, up to the rounding"):
        fit(data, ["a", "x", "b", "gap"])
    assert fit(data, ["a", "b", "near"]).diagnostics["regressor_rank"] == 4


@pytest.mark.parametrize(("kind", "how"), [("frame", {}), ("dta", {}), ("csv", {"float_format": "%g"})])
def test_an_expression_inherits_the_rounding_of_its_columns(kind, how):
    gdp, people = np.exp(PANEL.w), np.exp(PANEL.v)
    data = PANEL.assign(
        gdp=gdp, people=people, per_head=gdp / people, near=gdp / people * np.exp(PANEL.x / 100)
    )
    data = saved(data.astype("float32"), kind, **how)
    with pytest.raises(simlab.SimlabError, match=r"^log\(per_head\) is a combination of log\(gdp\) and"):
        fit(data, ["log(gdp)", "log(people)", "log(per_head)"])
    with pytest.raises(simlab.SimlabError, match="is a combination of"):
        fit(data, ["i.post * gdp", "i.post * per_head * people"])
    assert fit(data, ["log(gdp)", "log(people)", "log(near)"]).diagnostics["regressor_rank"] == 4


def test_functions_of_one_column_share_its_rounding():
    data = PANEL.assign(t=(2000 + YEAR % 2 + FIRM % 4 / 4).astype("float32"))
    far, near = (fit(data, ["x", "t", square, "ceil(t)"]) for square in ("t**2", "(t - 2001)**2"))
    assert_allclose(coefficient(far), coefficient(near), 1e-6)


def test_shares_in_single_precision_add_up_to_the_intercept():
    shares = np.random.default_rng(0).dirichlet([2, 3, 4], 120).astype("float32")
    data = PANEL.assign(
        a=shares[:, 0], b=shares[:, 1], d=shares[:, 2], total=np.float32(1 + 2**-23 * (FIRM % 2))
    )
    with pytest.raises(simlab.SimlabError, match=r"^d is a combination of a and b"):
        fit(data, ["a", "b", "d"])
    with pytest.raises(simlab.SimlabError, match=r"^total is 1 in all 120 rows used, up to rounding"):
        fit(data, ["x", "total"])


@pytest.mark.parametrize("time", [YEAR.astype("float32"), YEAR + FIRM % 4 / 4, 1e3 + PANEL.v.round(3)])
def test_exact_numbers_far_from_zero_are_not_collinear(time):
    far = fit(PANEL.assign(t=time, square=time**2, x=PANEL.x + 1e8), ["x", "t", "square"])
    centred = time.astype(float) - float(time.mean())
    assert_allclose(
        coefficient(far), coefficient(fit(PANEL.assign(t=centred, s=centred**2), ["x", "t", "s"])), 1e-4
    )
