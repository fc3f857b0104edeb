"""Judging checks by their Monte Carlo error, and the table that sums them up."""

from collections.abc import Mapping, Sequence

from scipy import stats

from .row import Check

# Bonferroni's level for each check. It is the same for any choice of rows, so that a row has one verdict.
FALSE_ALARM, MOST_CHECKS = 0.05, 1000
_KINDS = ("size", "coverage", "se/sd", "power", "error ratio")


def pvalue(check: Check) -> float:
    """Exact for a rate."""
    if check.kind == "se/sd":
        return 2 * stats.norm.sf(abs(check.value - check.low) / check.mcse)
    count, law = round(check.value * check.replications, 0), stats.binom(check.replications, check.low)
    return 2 * min(law.cdf(count), law.sf(count - 1))


def misses(checks: Sequence[Check]) -> list[str]:
    found = []
    for x in checks:
        if x.high is not None and not x.low <= x.value <= x.high:
            found.append(f"{x.what} is {x.value:.3f}, outside {x.low:g} to {x.high:g}")
        elif x.high is None and not pvalue(x) >= FALSE_ALARM / MOST_CHECKS:
            found.append(f"{x.what} is {x.value:.3f} (Monte Carlo error {x.mcse:.3f}), and not {x.low:g}")
    return found


def ranges(checks: Sequence[Check]) -> list[str]:
    """Of each kind of measure."""
    found = []
    for kind in _KINDS:
        digits = 3 if kind in ("size", "coverage") else 2
        values = sorted(f"{x.value:.{digits}f}" for x in checks if x.kind == kind)
        found.append(" to ".join(dict.fromkeys(values[:1] + values[-1:])))
    return found


def table(results: Mapping[str, Sequence[Check]]) -> str:
    """In Markdown, with a line for each group of rows."""
    groups: dict[str, list[Sequence[Check]]] = {}
    for name, checks in results.items():
        groups.setdefault(f"`{name.partition('/')[0]}`", []).append(checks)
    groups["All"] = list(results.values())
    lines = [
        [
            "Group",
            "Rows",
            "Checks",
            "Misses",
            "Size at 5%",
            "Coverage of 95%",
            "se/sd",
            "Power",
            "Error at 4n / at n",
        ],
        ["---", *["--:"] * 3, *["---"] * 5],
    ]
    for group, rows in groups.items():
        checks = [check for row in rows for check in row]
        lines.append([group, *map(str, (len(rows), len(checks), len(misses(checks)))), *ranges(checks)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
