"""Code that may behave differently never shares a cell, and unchanged code always resumes."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simlab
from simlab.user.identity import describe
from tests.helpers import write
from tests.user.helpers import go, mean, module, script, values

# Each defines est, which returns K.
HOLDERS = {
    "constant": "def est(s): return K",
    "default": "def est(s, k=K): return k",
    "keyword default": "def est(s, *, k=K): return k",
    "global": "k = K\ndef est(s): return k",
    "global in a comprehension": "k = K\ndef est(s): return [k for _ in 'a'][0]",
    "global by its name": "k = K\ndef est(s): return globals()['k']",
    "helper of a helper": "def b(): return K\ndef a(): return b()\ndef est(s): return a()",
    "closure": "def wrap(f): return lambda s: f()\nest = wrap(lambda: K)",
    "partial": "from functools import partial\nest = partial(lambda s, f: f(), f=lambda: K)",
    "container": "table = {'a': [(lambda: K,)]}\ndef est(s): return table['a'][0][0]()",
    "set": "fs = {lambda: K}\ndef est(s): return [*fs][0]()",
    "instance": "class E:\n def __call__(self, s): return self.f()\nest = E(); est.f = lambda: K",
    "slots": "class E:\n __slots__ = 'k',\n def __call__(self, s): return self.k\nest = E(); est.k = K",
    "base class": "class A:\n def f(self): return K\nclass B(A): pass\ndef est(s): return B().f()",
    "property": "class A:\n k = property(lambda self: K)\ndef est(s): return A().k",
    "static method": "class A:\n @staticmethod\n def f(s): return K\nest = A.f",
    "bound method": "class A:\n def f(self, s): return self.k\na = A(); a.k = K; est = a.f",
    "dataclass": "import dataclasses as d\n@d.dataclass\nclass E:\n k: float\n"
    " def __call__(self, s): return self.k\nest = E(K)",
    "named tuple": "import collections\nT = collections.namedtuple('T', 'k'); t = T(K)\ndef est(s): return t.k",
    "enum": "import enum\nclass A(enum.Enum):\n k = K\ndef est(s): return A.k.value",
    "attribute of a function": "def est(s): return est.k\nest.k = K",
    "decorator": "import functools\ndef twice(f): return functools.wraps(f)(lambda s: f(s) + K)\n"
    "@twice\ndef est(s): return 0",
    "cache": "import functools\n@functools.cache\ndef f(): return K\ndef est(s): return f()",
    "memo": "memo = {}\ndef est(s): return memo.setdefault('k', K)",
    "dispatch": "import functools\n@functools.singledispatch\ndef f(x): pass\nf.register(dict, lambda x: K)\n"
    "def est(s): return f(s)",
    "long array": "import numpy as np\na = np.zeros(5000); a[2500] = K\ndef est(s): return a.sum()",
    "vectorised": "import numpy as np\nf = np.vectorize(lambda x: K)\ndef est(s): return f(s['y'])[0]",
    "frame": "import pandas as pd\nd = pd.DataFrame({'k': [K], 't': ['a']})\ndef est(s): return d.k.sum()",
    "frozen law": "from scipy import stats\nlaw = stats.norm(K)\n"
    "def est(s, rng): return law.mean() + 0 * law.rvs(random_state=rng)",
    "interpolant": "from scipy.interpolate import CubicSpline\nf = CubicSpline([0, 1], [K, K])\n"
    "def est(s): return f(0)",
    "lock": "import threading\nlock = threading.Lock()\ndef est(s):\n with lock: return K",
}


def made(holder, k):
    return script(HOLDERS[holder].replace("K", f"{k}.0"))["est"]


@pytest.mark.parametrize("holder", HOLDERS)
def test_whatever_holds_a_difference_makes_another_cell(holder):
    assert describe(made(holder, 1)) == describe(made(holder, 1)) != describe(made(holder, 5))


def test_every_holder_gives_its_own_numbers_on_workers(caplog):
    results = go(None, sweep={"method": [made(x, k) for x in HOLDERS for k in (1, 5)]}, reps=1, jobs=2)
    assert values(results) == [1, 5] * len(HOLDERS)
    assert not results.summary.method.str.contains("0x").any()
    assert not caplog.text


@pytest.mark.slow
def test_names_are_the_same_in_another_process():
    """With other addresses and another order in sets, and after the functions have been called."""
    texts = [text.replace("K", "1.0") for text in HOLDERS.values()]
    texts.append("names = {'a', 'b', 'c', ('d', 1)}\ndef est(s): return 'a' in {'x', 'y', 'z'} or names")
    write("texts.json", json.dumps(texts))
    program = (
        "import json; from simlab.user.identity import describe\n"
        "for text in json.load(open('texts.json')):\n"
        "    exec(text, scope := {'__name__': '__main__'}); print(describe(scope['est']))"
    )
    found = subprocess.check_output([sys.executable, "-c", program], env=os.environ | {"PYTHONHASHSEED": "7"})
    assert found.decode().split() == [describe(script(text)["est"]) for text in texts]


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers(0, 2) | st.sampled_from([0.0, -0.0, 1.0, "", "1", "a,", b"1"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.sampled_from(["a", 1]), inner)
    ),
    max_leaves=5,
)


@given(VALUES, VALUES)
def test_values_have_one_name_only_if_they_are_the_same(one, other):
    names = [describe(partial(mean, eval(repr(value)))) for value in (one, other)]
    assert (names[0] == names[1]) == (repr(one) == repr(other))


@pytest.mark.parametrize(
    "use",
    [
        "from lib.robust import centre\ndef est(s): return centre()",
        "import lib.robust\ndef est(s): return lib.robust.centre()",
        "def est(s):\n from lib import robust\n return robust.centre()",
        "from lib import robust\ndef est(s): return getattr(robust, 'centre')()",
    ],
)
def test_an_edit_deep_in_a_module_is_named(use, caplog):
    write("lib/__init__.py", "")
    module("lib.deep", "def level(): return 1.0")
    module("lib.robust", "from . import deep\ndef centre(): return deep.level()")
    go(script(use)["est"], reps=4, out="o")
    module("lib.deep", "# A comment.\n\ndef level():\n    'And a docstring.'\n    return 1.0")
    assert values(go(script(f"\n\n{use}")["est"], reps=6, out="o")) == [1]
    module("lib.deep", "def level(): return 3.0")
    assert not caplog.text
    assert values(go(script(use)["est"], jobs=2, out="o")) == [3]
    assert "edited est (lib.deep.level changed)" in caplog.text


NESTED = """
def est(s):
    # 1
    class Options:
        # 2
        scale = 1
        try:
            import math
        except ImportError:
            pass
        def get(self):
            # 3
            return [self.scale for _ in "a"][0]
    return Options().get()
"""


@pytest.mark.parametrize("place", ["# 1", "# 2", "# 3"])
@pytest.mark.parametrize("note", ["# A comment.\n# And more.", "'A docstring.'"])
def test_comments_and_docstrings_do_not_count_in_nested_definitions(place, note):
    """From Python 3.13 on, the body of a class stores its line number."""
    name = describe(script(NESTED)["est"])
    assert describe(script("# Above.\n" + NESTED.replace(place, note))["est"]) == name
    assert describe(script(NESTED.replace("scale = 1", "scale = 2"))["est"]) != name


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("if s:\n  a()\n  b()", "if s:\n  a()\n b()"),
        ("try:\n  a()\n  b()\n except E: c()", "a()\n try:\n  b()\n except E: c()"),
        ("return a.b", "return a.c"),
        ("return a < b", "return a <= b"),
    ],
)
def test_the_flow_of_the_code_counts(one, other):
    assert len({describe(script(f"def est(s):\n {body}")["est"]) for body in (one, other)}) == 2


def test_what_functions_share_stays_shared_on_workers():
    """Each of these would give another number, or none, through cloudpickle alone."""
    write("turner.py", "import knob")
    module("knob", "import turner\nk = 0.0\ndef read(): return k")
    texts = [
        "import knob\ndef est(s):\n knob.k = 5.0\n k, knob.k = knob.read(), 0.0\n return k",
        "def make():\n k = 0.0\n def put(x):\n  nonlocal k\n  k = x\n"
        " def est(s):\n  put(5.0)\n  now = k\n  put(0.0)\n  return now\n return est\nest = make()",
        "k = 5.0\ndef est(s): return eval('k')",
    ]
    assert values(go(None, sweep={"method": [script(text)["est"] for text in texts]}, jobs=2)) == [5, 5, 5]


def test_workers_run_the_code_in_memory_after_a_reload_and_not_that_on_disk():
    mine = module("mine", "k = 1.0\ndef est(s): return k")
    assert values(go(mine.est, jobs=2)) == [1]
    module("mine", "k = 20.0\ndef est(s): return k")
    assert values(go(mine.est, jobs=2)) == [20]
    mine.k = 7.0
    write("mine.py", "raise SystemExit")
    assert values(go(mine.est, jobs=2)) == [7]


def test_workers_have_the_folder_and_the_environment_of_the_caller(monkeypatch):
    go(mean, jobs=2)
    monkeypatch.chdir(write("sub/k.txt", "2").parent)
    monkeypatch.setenv("SIMLAB_K", "3")
    assert values(go(lambda s: float(Path("k.txt").read_text()) * float(os.environ["SIMLAB_K"]), jobs=2)) == [
        6
    ]


@pytest.mark.parametrize("holder", ["memo", "cache", "frozen law", "frame"])
def test_a_function_that_has_been_called_still_resumes(holder):
    est = made(holder, 1)
    for reps, function in enumerate([est, est, made(holder, 1)], 2):
        assert values(go(function, reps=reps, out="o"), column="replications") == [reps]


def test_the_user_decides_where_simlab_cannot_tell(caplog):
    text = "stream = (K for _ in range(99))\ndef est(s): return next(stream)"
    both = [script(text.replace("K", k))["est"] for k in "15"]
    assert values(go(None, sweep={"method": both}, jobs=2)) == [1, 5]
    assert "runs in this process alone" in caplog.text
    go(both[0], reps=2, out="o")
    with pytest.raises(simlab.SimlabError, match=r"cannot tell.*stream holds a generator.*same_code=true"):
        go(both[0], out="o")
    assert values(go(both[0], out="o", same_code=True), column="replications") == [8]


def test_a_function_that_holds_an_open_log_runs_in_this_process_and_resumes(caplog):
    mine = module("mine", "log = open('log.txt', 'a')\ndef est(s): return float(log.write('a'))")
    with mine.log:
        go(mine.est, reps=2, jobs=2, out="o")
        assert "runs in this process alone" in caplog.text
        assert values(go(mine.est, out="o"), column="replications") == [8]


def test_the_user_may_vouch_for_an_edit_once(caplog):
    go(script("def est(s): return 1.0")["est"], reps=4, out="o")
    edited = script("def est(s):\n k = 1.0\n return k")["est"]
    go(edited, reps=6, out="o", same_code=True)
    assert "going on although est changed" in caplog.text
    assert values(go(edited, out="o"), column="replications") == [8]


def test_state_that_is_carried_between_replications_draws_a_warning(caplog):
    go(script("calls = []\ndef est(s):\n calls.append(1)\n return len(calls)")["est"])
    assert "carries state from one replication to the next (in calls)" in caplog.text
