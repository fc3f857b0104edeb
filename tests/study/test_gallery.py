"""Other people's studies run by name, and agree with their print."""

import pytest

import simlab
from simlab.config.groups import sources
from simlab.study.printed import printed_rows

QUICK = {
    "angrist_imbens_krueger_1999": {"model": 3},
    "angrist_pischke_2009": {"sigma": 0.5},
    "cattaneo_farrell_feng_2020": {"kappa": 3, "degree": 1},
    "cattaneo_farrell_2013": {"model": 1},
    "cattaneo_farrell_feng_2020_rbc": {"kappa": 5},
    "cattaneo_jansson_newey_2018": {"K": 26, "model": 2},
    "chen_lee_2018": {"tau": 0.5},
    "lazarus_lewis_stock_watson_2018": {"rho": 0.5},
    "londschien_buhlmann_2024": {"k": 5},
    "zeileis_koell_graham_2020": {"G": 100},
}


def test_all_printed_numbers_are_shipped_and_listed(cli):
    texts = {name: source.read().get("published", "") for name, source in sources("experiment").items()}
    assert sum(len(printed_rows(text, name, ())) for name, text in texts.items()) == 903
    listing = cli("list").out
    assert len(texts) == 11 and all(name in listing for name in texts)


def test_an_open_quote_loses_no_printed_number():
    header, later = "statistic,value,replications,note\n", "rmse,0.2,100,\n"
    assert len(printed_rows(f'{header}bias,0.1,100,"two\nlines"\n{later}', "published", ())) == 2
    for rows in (f'bias,0.1,100,"open\n{later}', 'bias,0.1,100,"\nrmse,0.2,100,"\n'):  # and ditto marks
        with pytest.raises(simlab.SimlabError, match="is not closed"):
            printed_rows(header + rows, "published", ())


@pytest.mark.parametrize("name", QUICK)
def test_a_slice_agrees_with_print(name):
    found = simlab.reproduce(name, settings=QUICK[name], reps=100, jobs=1, progress=False).comparison
    assert found.value.notna().all()
    assert (found.verdict == "match").mean() > 0.85


def test_a_study_without_printed_numbers_runs():
    settings = {"dgp.params.design": 1, "method.level": 0.95, "table.statistics": ["imse"]}
    found = simlab.run(
        study="chen_christensen_2018", settings=settings, reps=10, jobs=1, progress=False
    ).summary
    assert (found[found.statistic == "uniform_coverage_0.95"].value > 0.6).sum() == 6
