"""Small DGPs that the tests of the methods share."""

from tests.helpers import study

ROLES = {"outcome": "y", "nonparametric": {"x": "h"}}


def regression(error="normal()", h="x**2", n=300, x="uniform(-1, 1)"):
    return {"n": n, "functions": {"h": h}, "draw": {"x": x, "y": f"h(x) + {error}"}, "roles": ROLES}


def endogenous(error="u", n=300):
    draw = {
        "a, b, u": "mvnormal([[1, 0.8, 0.5], [0.8, 1, 0], [0.5, 0, 1]])",
        "x": "2 * normcdf(a) - 1",
        "w": "2 * normcdf(b) - 1",
        "y": f"h(x) + {error}",
    }
    return {"n": n, "functions": {"h": "x**2"}, "draw": draw, "roles": ROLES | {"instruments": ["w"]}}


def density(f="(x >= 0) * (x <= 1)", draw="uniform()"):
    return {"n": 300, "functions": {"f": f}, "draw": {"y": draw}, "roles": {"density": {"y": "f"}}}


def run(dgp, method=None, settings=None, reps=2, sweep=None):
    """The `settings` are the method's."""
    return study(dgp, method, reps, {f"method.{key}": x for key, x in (settings or {}).items()}, sweep)


def truths(results):
    values = results.summary.set_index(["statistic", "target"]).value
    return (values["mean"] - values["bias"]).dropna().to_dict()
