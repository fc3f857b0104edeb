"""Headings: mathematics by a whitelist, and text that stays text beside it."""

import re
import shutil
import subprocess
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st
from markupsafe import escape as html
from matplotlib.mathtext import MathTextParser

from simlab import SimlabError
from simlab.aggregators.mathematics import _COMMANDS
from simlab.aggregators.names import for_markdown, for_matplotlib, read_text
from simlab.aggregators.tables import Entry, Table
from simlab.aggregators.tables.digits import format_with_error
from simlab.aggregators.tables.latex import escape as latex
from tests.helpers import write


def test_one_heading_in_every_format():
    text = read_text(["$5 <b> &", {"math": r"\hat\theta_n^2 < |x|"}, ", 1%"], "caption")
    assert latex(text) == r"\$5 $<$b$>$ \& $\hat\theta_n^2 < |x|$, 1\%"
    assert for_markdown(text) == r"\$5 &lt;b&gt; &amp; $\hat\theta_n^2 \lt \vert x\vert$, 1%"
    assert for_matplotlib(text) == r"\$5 <b> & $\hat{\theta}_{n}^{2} < |x|$, 1%"
    assert html(text) == "$5 &lt;b&gt; &amp; <i>θ̂</i><sub><i>n</i></sub><sup>2</sup> &lt; |<i>x</i>|, 1%"


@pytest.mark.parametrize(
    "source",
    [
        r"\input{a}", r"\include a", r"\write18{a}", r"\def\a{b}", r"\csname input\endcsname", r"\catcode`a=0",
        r"\text{\input{a}}", r"\href{a}{b}", r"\begin{a}", "^^5cinput", "a$b$", "a%", "a&b", "a#", r"a\\b", "a}",
        "{a", "a_b_c", r"\frac{a}", "\theta", "", "{" * 50 + "a" + "}" * 50,
    ],
)  # fmt: skip
def test_anything_else_is_refused(source):
    with pytest.raises(SimlabError, match=r"^names\.a: "):
        read_text({"math": source}, "names.a")


TOKENS = [
    *"x1_^'{} <",
    r"\hat",
    r"\frac",
    r"\sqrt",
    r"\text",
    r"\alpha",
    r"\log",
    r"\,",
    r"\left",
    "\\",
    "input",
]


@given(st.lists(st.sampled_from(TOKENS), max_size=8).map("".join))
def test_what_is_accepted_holds_only_listed_commands_and_can_be_drawn(source):
    try:
        text = read_text({"math": source}, "a")
    except SimlabError:
        return
    assert set(re.findall(r"\\([A-Za-z]+|.)", latex(text))) <= set(_COMMANDS)
    MathTextParser("path").parse(for_matplotlib(text))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_command_compiles_without_a_package():
    formulas = [
        read_text({"math": f"a_\\{command} x \\{command} y z"}, "a")
        for command in _COMMANDS
        if command not in ("left", "right", "frac")
    ]
    formulas.append(read_text({"math": r"\left(\frac12\right.^\frac ab"}, "a"))
    write(
        "a.tex",
        rf"\documentclass{{article}}\begin{{document}}{' '.join(map(latex, formulas))}\end{{document}}",
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", "a.tex"], check=True, capture_output=True
    )


def test_an_infinite_number_is_shown_as_one():
    values = [inf, -inf, 1.5]
    entries = [Entry({"row": str(value)}, format_with_error(value, 0.1)[0], value=value) for value in values]
    table = Table("t", "Lengths", ["row"], [], entries)
    assert r"& $\infty$" in table.latex() and r"& $-$$\infty$" in table.latex()
    assert "-∞" in table.markdown() and "-∞" in table.html()
    assert table.dataframe()["value"].tolist() == values
