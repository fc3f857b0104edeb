"""A few sentences that answer a sweep's question: what errs least, holds its size, covers, and is biased.

Each finding is a statistical test at the 5% level, since a Monte Carlo study is itself a sample. With C cells:

- A size or a coverage is off if the exact two-sided binomial test rejects at 5% / C.
- A bias is real if the two-sided t test rejects at 5% / C.
- One method's RMSE or IMSE is worse than another's if the paired test `differences.is_worse` says so.

In a study that is explained, each coverage that is off is split into its causes, and the largest is named.

The rest of the module puts the results into words, above all which cells a finding holds in.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import isfinite

from scipy import special

from ..causes import BIAS, SIEVE_BIAS, Miss
from ..differences import common_samples, is_worse, on_samples
from ..document import Block, Facts
from ..measures import heading, is_coverage, nominal_level, parse_rate
from ..summary import SummaryRow, Sweep, group_by, other_labels
from ..tables.digits import decimals_for, format_rounded
from ..wording import joined, listed, spelt
from .remedies import added_terms, cause, remedies

Rows = Sequence[SummaryRow]

_RULE = (
    "Findings are judged at the 5% level. A verdict on rates allows for the number of cells behind it, so a rate "
    "that is starred in a table may count as chance here. Cells with the same samples are compared in pairs."
)
_MOST_TARGETS = 4
_MOST_TESTS = 4
_MOST_CAUSES = 4
_MOST_DESIGNS = 4  # whose best methods are named one by one
_MOST_CELLS_SEARCHED = 200  # for a description in several parts
_LONGEST_DESCRIPTION = 110  # characters
_FEW_REPLICATIONS = 200

_SIZE_VERBS = {"nominal": "holds its size", "above": "rejects too often", "below": "rejects too rarely"}
_COVERAGE_VERBS = {"nominal": "cover", "above": "cover", "below": "cover too rarely"}


def findings(sweep: Sweep, targets: Sequence[str] = ()) -> list[Block]:
    """Return the findings on these targets, or else on the first few: the functional first, and coefficients last."""
    rows_by_target = group_by(sweep.summary, lambda row: row.target)
    items: list[tuple[str, list[str]]] = []
    notes = []
    for target in targets or _in_order(sweep, rows_by_target):
        sentences = _sentences(sweep, rows_by_target.get(target, []))
        if not sentences:
            continue
        if len(items) == _MOST_TARGETS:
            notes.append("The tables have the other targets.")
            break
        items.append((sweep.target_names[target], sentences))
    if sweep.reps < _FEW_REPLICATIONS:
        notes.append(f"With only {sweep.reps} replications, these checks detect little.")
    return [Facts(items), " ".join(notes), Facts([("", [_RULE])], "quiet")]


def _in_order(sweep: Sweep, targets: Collection[str]) -> list[str]:
    return sorted(
        targets, key=lambda target: (target != "functional", sweep.target_names[target].startswith("coef"))
    )


def _sentences(sweep: Sweep, rows: Rows) -> list[str]:
    """Return the findings on one target, from its rows of the summary."""
    by_statistic = group_by([row for row in rows if isfinite(row.value)], lambda row: row.statistic)
    sentences: list[str] = []
    for statistic in ("rmse", "imse"):
        if statistic in by_statistic:
            sentences += _on_accuracy(sweep, by_statistic[statistic])
    rates = [statistic for statistic in by_statistic if statistic.endswith(sweep.main_rate)]
    for statistic in rates[:_MOST_TESTS]:
        sentences += _on_test(sweep, by_statistic[statistic])
    for statistic in filter(is_coverage, by_statistic):
        sentences += _on_coverage(sweep, by_statistic[statistic])
        sentences += _on_causes(sweep, by_statistic[statistic])
    if "bias" in by_statistic:
        sentences += _on_bias(sweep, by_statistic["bias"])
    return [sentence.replace(" = ", "\xa0=\xa0") for sentence in sentences]  # no line may break there


def _distinct_estimates(sweep: Sweep, rows: Rows) -> list[SummaryRow]:
    """Keep one of the rows that differ only in their null, as they have the same estimates."""
    by_design = {other_labels(row.labels, *sweep.null_keys): row for row in rows}
    return list(by_design.values())


# Size, power and coverage


def _on_test(sweep: Sweep, rows: Rows) -> Iterator[str]:
    test, _, level = parse_rate(rows[0].statistic)
    truth_is_known = rows[0].null_gap is not None
    if not test and truth_is_known:
        test = _common_first_test(rows)
    subject = joined(" ", [f"The {100 * level:g}%", spelt(test), "test"])

    under_null = [row for row in rows if row.null_gap == 0]
    if under_null:
        yield f"{subject} {_verdicts(sweep, under_null, level, _SIZE_VERBS)}."
        subject = "It"
    others = [row for row in rows if row.null_gap != 0]
    if others:
        rejects = "rejects a false null" if truth_is_known else "rejects"
        yield f"{subject} {rejects} in {_percent_range(others)} of the samples."


def _common_first_test(rows: Rows) -> str:
    """Return the name of the methods' first test, or an empty string unless all have the same."""
    first_tests = {next(iter(row.cell.record.tests), "") for row in rows}
    return first_tests.pop() if len(first_tests) == 1 else ""


def _on_coverage(sweep: Sweep, rows: Rows) -> Iterator[str]:
    level = nominal_level(rows[0].statistic)
    if level is None:
        return
    subject = "uniform bands" if "uniform" in rows[0].statistic else "intervals"
    procedures = {row.procedure for row in rows}
    if len(procedures) == 1:
        subject = joined(" ", [spelt(procedures.pop()), subject])
    verdicts = _verdicts(sweep, _distinct_estimates(sweep, rows), level, _COVERAGE_VERBS)
    yield f"The {100 * level:g}% {subject} {verdicts}."


def _verdicts(sweep: Sweep, rows: Rows, nominal: float, verbs: Mapping[str, str]) -> str:
    """Return clauses such as "holds its size with n = 750 (5.1%); rejects too often with n = 250 (8.0%)"."""
    by_verb = group_by(rows, lambda row: verbs[_binomial_test(row, nominal, len(rows))])
    clauses = []
    for verb in dict.fromkeys(verbs.values()):
        if verb in by_verb:
            clauses.append(f"{verb}{_where(sweep, by_verb[verb], rows)} ({_percent_range(by_verb[verb])})")
    return "; ".join(clauses)


def _binomial_test(row: SummaryRow, nominal: float, cell_count: int) -> str:
    """Return whether a rate is "above" or "below" its nominal value, or "nominal", with Bonferroni's bound."""
    events = round(row.value * row.used)
    tail = 0.025 / cell_count
    if special.bdtrc(events - 1, row.used, nominal) < tail:
        return "above"
    if special.bdtr(events, row.used, nominal) < tail:
        return "below"
    return "nominal"


# The causes of a miss in coverage


def misses(sweep: Sweep, targets: Sequence[str] = ()) -> list[tuple[SummaryRow, Miss]]:
    """Return each coverage of these targets, or of all, that is off in a study that is explained, with its parts."""
    return [miss for rows in _coverages(sweep, targets) for miss in _misses(sweep, rows)]


def cause_lines(sweep: Sweep, targets: Sequence[str] = ()) -> list[str]:
    """Return the findings on causes for a terminal, where they follow a table after an empty line."""
    too_low = [row.target for row, miss in misses(sweep, targets) if miss.coverage.value < miss.level]
    lines = []
    for rows in _coverages(sweep, list(dict.fromkeys(too_low))[:_MOST_TARGETS] or targets):
        lines += [f"{sweep.target_names[rows[0].target]}: {text}" for text in _on_causes(sweep, rows)]
    return ["", *lines[: 2 * _MOST_CAUSES]] if lines else []


def _coverages(sweep: Sweep, targets: Sequence[str]) -> Iterator[Rows]:
    """Yield the rows of each target's coverage at each level."""
    rows = [row for row in sweep.summary if row.statistic.startswith("coverage_") and isfinite(row.value)]
    by_target = group_by(rows, lambda row: row.target)
    for target in targets or _in_order(sweep, by_target):
        yield from group_by(by_target.get(target, []), lambda row: row.statistic).values()


def _misses(sweep: Sweep, rows: Rows) -> Iterator[tuple[SummaryRow, Miss]]:
    """Yield those of one target's coverages that are off, in either direction."""
    level = nominal_level(rows[0].statistic)
    is_explained = any(row.cell.record.is_explained for row in rows)
    if level is None or not is_explained or not rows[0].statistic.startswith("coverage_"):
        return
    rows = _distinct_estimates(sweep, rows)
    for row in rows:
        if _binomial_test(row, level, len(rows)) != "nominal" and (miss := sweep.miss(row)):
            yield row, miss


def _on_causes(sweep: Sweep, rows: Rows) -> Iterator[str]:
    """Name the largest cause of each miss, and what to try. Too much coverage is told only if none is too low."""
    all_misses = list(_misses(sweep, rows))
    too_low = [(row, miss) for row, miss in all_misses if miss.coverage.value < miss.level]
    rows = _distinct_estimates(sweep, rows)

    def diagnosis(pair: tuple[SummaryRow, Miss]) -> tuple[str, str, str | None]:
        row, miss = pair
        method = row.cell.record.config["method"]
        return cause(row.cell.record, row.target, miss), method["name"], method.get("variance")

    def size(pair: tuple[SummaryRow, Miss]) -> float:
        return abs(pair[1].level - pair[1].coverage.value)

    groups = group_by(sorted(too_low or all_misses, key=size, reverse=True), diagnosis)
    for (words, _, _), group in list(groups.items())[:_MOST_CAUSES]:
        _, worst = group[0]
        numbers = {row.cell.number for row, _ in group}
        where = _where(sweep, [row for row in rows if row.cell.number in numbers], rows)
        sentence = f"Coverage is too {'low' if too_low else 'high'}{where}"
        if worst.parts:
            largest = abs(worst.parts[worst.largest].value)
            points = f"{100 * largest:.0f} points, in a miss of {100 * size(group[0]):.0f}"
            sentence += f", mainly through {words} ({'at worst ' if len(group) > 1 else ''}{points})."
        elif too_low:
            sentence += (
                ". Such a set allows for weak instruments, but not for invalid ones or a wrong variance."
            )
        else:
            continue
        direction = 1 if worst.largest in (SIEVE_BIAS, BIAS) else -1  # more terms cure only a bias
        row, miss = max(
            group, key=lambda pair: (direction * _dimension(pair[0]), added_terms(pair[0].cell.record))
        )
        settings = remedies(row.cell.record, miss, _covering_dimension(row, rows, too_low, direction))
        yield f"{sentence} Try {', or '.join(settings)}." if settings else sentence


def _dimension(row: SummaryRow) -> int:
    """Return the dimension of a cell's sieve, or 0 unless it is a number."""
    dim = row.cell.record.config["method"].get("sieve", {}).get("dim")
    return dim if isinstance(dim, int) else 0


def _covering_dimension(
    row: SummaryRow, rows: Rows, too_low: Sequence[tuple[SummaryRow, Miss]], direction: int
) -> int | None:
    """Return the nearest swept dimension above a row's (1) or below it (-1) that never covers too rarely."""
    if "method.sieve.dim" not in row.labels or not _dimension(row):
        return None
    method = row.labels.get("method")
    dims = {_dimension(other) for other in rows if other.labels.get("method") == method}
    dims -= {_dimension(other) for other, _ in too_low if other.labels.get("method") == method}
    beyond = [dim for dim in dims if dim and direction * (dim - _dimension(row)) > 0]
    return min(beyond, key=lambda dim: direction * dim, default=None)


# Bias


def _on_bias(sweep: Sweep, rows: Rows) -> Iterator[str]:
    rows = [row for row in _distinct_estimates(sweep, rows) if isfinite(row.mcse)]
    if not rows:
        return
    tail = 0.025 / len(rows)
    biased = [row for row in rows if abs(row.value) > -special.stdtrit(row.used - 1, tail) * row.mcse]
    if not biased:
        yield f"The bias is within Monte Carlo error of zero{_where(sweep, rows, rows)}."
        return
    worst = max(biased, key=lambda row: abs(row.value))
    verb = "reaches" if len(biased) > 1 else "is"
    yield f"The bias exceeds Monte Carlo error{_where(sweep, biased, rows)}, and {verb} {_value(worst)}."


# The least error


@dataclass(frozen=True)
class _Contest:
    """The errors of methods that estimate the same thing, on the samples that all of them fit."""

    rows: list[SummaryRow]
    best: SummaryRow
    ties: list[SummaryRow]  # the others that are within Monte Carlo error of the best

    @property
    def winners(self) -> list[SummaryRow]:
        """The best, and any with exactly its value."""
        return [row for row in self.rows if row.value == self.best.value]

    @property
    def all_equal(self) -> bool:
        return len(self.winners) == len(self.rows)


def _on_accuracy(sweep: Sweep, rows: Rows) -> Iterator[str]:
    """Name the methods with the least RMSE or IMSE. If no methods compete, give its range."""
    name = heading(rows[0].statistic)
    rows = _distinct_estimates(sweep, rows)
    groups = _rivals(sweep, rows)
    if not groups:
        yield f"The {name} {_range_of_values(sweep, rows)}."
        return

    contests = [_contest(sweep, rivals) for rivals in groups]
    contests = [contest for contest in contests if contest.best.used]
    if len(contests) > _MOST_DESIGNS:
        yield _count_winners(sweep, name, contests) + _note_on_samples(contests)
    elif contests:
        yield _name_winners(sweep, name, contests) + _note_on_samples(contests)
    incomparable = len(groups) - len(contests)
    if incomparable:
        designs = f" in {incomparable:,} of {len(groups):,} designs" if len(groups) > 1 else ""
        yield f"The {name} cannot be compared{designs}, as no sample is fitted by all methods."


def _range_of_values(sweep: Sweep, rows: Rows) -> str:
    least = min(rows, key=lambda row: row.value)
    most = max(rows, key=lambda row: row.value)
    if least.value == most.value:
        return f"is {_value(least)}"
    keys = _varying_keys(rows)
    return f"runs from {_value(least)} ({_title(sweep, least, keys)}) to {_value(most)} ({_title(sweep, most, keys)})"


def _rivals(sweep: Sweep, rows: Rows) -> list[list[SummaryRow]]:
    """Return the groups of rows that estimate the same thing from the same samples, with different results."""

    def task(row: SummaryRow) -> Hashable:
        record = row.cell.record
        grid = record.curves.get(row.target, {}).get("points")
        quantile = record.config["method"].get("quantile") or 0.5
        return record.samples, sweep.meaning(record, row.target), str(grid), quantile

    groups = []
    for rivals in group_by(rows, task).values():
        if len({row.value for row in rivals}) > 1:
            groups.append(rivals)
    return groups


def _contest(sweep: Sweep, rivals: Rows) -> _Contest:
    samples = common_samples(sweep, rivals)
    rows = [on_samples(sweep, row, samples) for row in rivals]
    best = min(rows, key=lambda row: row.value)
    ties = []
    for row in rows:
        is_far_worse = row.value - best.value > 1.96 * (row.mcse + best.mcse)  # whatever their correlation
        if row is best or is_far_worse or not samples.any():
            continue
        if not is_worse(row.statistic, sweep.target(row).among(samples), sweep.target(best).among(samples)):
            ties.append(row)
    return _Contest(rows, best, ties)


def _method_keys(contests: Sequence[_Contest]) -> list[str]:
    """Return the keys in which rivals differ. A functional's key does not count, as they estimate the same."""
    keys = []
    for contest in contests:
        keys += [key for key in _varying_keys(contest.rows) if "functional" not in key]
    return list(dict.fromkeys(keys))


def _count_winners(sweep: Sweep, name: str, contests: Sequence[_Contest]) -> str:
    """For many designs, say how often each of the three most successful choices wins."""
    keys = _method_keys(contests)
    counts: Counter[str] = Counter()
    for contest in contests:
        choices = [_title(sweep, row, keys).replace(", ", " and ") for row in contest.winners]
        counts[listed(choices, "or")] += 1
    wins = ", ".join(f"in {count:,} with {choice}" for choice, count in counts.most_common(3))
    tied = sum(bool(contest.ties) for contest in contests)
    return (
        f"Of {len(contests):,} designs, the {name} is least {wins}. "
        f"In {tied or 'none'} of them another choice is within Monte Carlo error of the best."
    )


def _name_winners(sweep: Sweep, name: str, contests: Sequence[_Contest]) -> str:
    """For a few designs, name the best choice in each, and those that tie with it."""
    method_keys = _method_keys(contests)
    design_keys = [
        key for key in _varying_keys([contest.best for contest in contests]) if key not in method_keys
    ]
    designs_won = defaultdict(list)  # by the description of the choice
    designs_tied = defaultdict(list)
    for contest in contests:
        title = _title(sweep, contest.best, design_keys)
        design = f" for {title}" if title else ""
        choice = _where(sweep, contest.winners, contest.rows)
        if contest.all_equal:
            choice += " alike"
        designs_won[choice].append(f"{design} ({_value(contest.best)})")
        runners_up = [row for row in contest.ties if row.value != contest.best.value]
        if runners_up:
            designs_tied[_where(sweep, runners_up, contest.rows)].append(design)

    if designs_tied:
        on_others = f"It is within Monte Carlo error of that{_choices_with_designs(designs_tied)}."
    elif all(contest.all_equal for contest in contests):
        on_others = "The methods do not differ on the same samples."
    else:
        on_others = "The rest are worse by more than Monte Carlo error."
    return f"The {name} is least{_choices_with_designs(designs_won)}. {on_others}"


def _choices_with_designs(designs_by_choice: Mapping[str, Sequence[str]]) -> str:
    """Join phrases that begin with a space, as in " with A for n = 1 and for n = 2, and with B for n = 3"."""
    return ", and".join(choice + " and".join(designs) for choice, designs in designs_by_choice.items())


def _note_on_samples(contests: Sequence[_Contest]) -> str:
    """Return a further sentence if any samples were left out, and otherwise an empty string."""
    if not any(contest.best.failed for contest in contests):
        return ""
    used = [contest.best.used for contest in contests]
    counts = listed([f"{min(used):,}", f"{max(used):,}"], "to")
    return f" This is on the {counts} of {contests[0].best.replications:,} samples that all of them fit."


# Saying in which cells a finding holds


def _where(sweep: Sweep, chosen: Rows, rows: Rows) -> str:
    """Describe the `chosen` among all `rows`: by their keys if that is exact and short, and else by their count.

    The phrase begins with a space, as in " with n = 250" or " in 3 of 8 cells". It is empty if there is one cell.
    """
    if len(chosen) == len(rows):
        return {1: "", 2: " in both cells"}.get(len(rows), f" in all {len(rows):,} cells")

    keys = [key for key in _varying_keys(rows) if key not in sweep.null_keys]
    description = _describe_as_grid(sweep, chosen, rows, keys)
    if description is None and len(rows) <= _MOST_CELLS_SEARCHED:
        candidates = [_describe_in_parts(sweep, chosen, rows, keys, split_key) for split_key in keys]
        description = min(filter(None, candidates), key=len, default=None)
    if description and len(description) <= _LONGEST_DESCRIPTION:
        return f" with {description}"

    count = f" in {len(chosen):,} of {len(rows):,} cells"
    varying = _varying_keys(chosen)
    in_common = _title(sweep, chosen[0], [key for key in keys if key not in varying])
    return f"{count}, all with {in_common}" if in_common else count


def _describe_as_grid(sweep: Sweep, chosen: Rows, rows: Rows, keys: Sequence[str]) -> str | None:
    """Return a text such as "dimension = 3 or 4 and n = 250" that picks out exactly the chosen rows, or None."""
    values = {}
    for key in keys:
        values[key] = dict.fromkeys(row.labels[key] for row in chosen)

    def picks_out_chosen(stated_keys: Collection[str]) -> bool:
        picked = rows
        for key in stated_keys:
            picked = [row for row in picked if row.labels[key] in values[key]]
        return len(picked) == len(chosen)

    if not picks_out_chosen(keys):
        return None
    needed = sorted(keys, key=lambda key: key not in ("method", "dgp"))  # bare names are said first
    for key in sorted(keys, key=lambda key: key.startswith("method")):  # a method's keys are dropped last
        fewer = [other for other in needed if other != key]
        if picks_out_chosen(fewer):
            needed = fewer
    return " and ".join(sweep.phrase(key, listed(values[key], "or")) for key in needed)


def _describe_in_parts(
    sweep: Sweep, chosen: Rows, rows: Rows, keys: Sequence[str], split_key: str
) -> str | None:
    """Describe the chosen rows as one grid for each value of a key, or return None if they are not.

    An example is "n = 250 and dimension = 3, and with n = 750".
    """
    other_keys = [key for key in keys if key != split_key]
    rows_by_value = group_by(rows, lambda row: row.labels[split_key])
    values_by_grid = defaultdict(list)
    for value, part in group_by(chosen, lambda row: row.labels[split_key]).items():
        grid = _describe_as_grid(sweep, part, rows_by_value[value], other_keys)
        if grid is None:
            return None
        values_by_grid[grid].append(value)
    parts = [
        joined(" and ", [sweep.phrase(split_key, listed(values, "or")), grid])
        for grid, values in values_by_grid.items()
    ]
    return ", and with ".join(parts)


def _varying_keys(rows: Rows) -> list[str]:
    """Return the keys that do not have the same value in all rows."""
    first = rows[0].labels
    varying = []
    for key in first:
        if any(row.labels[key] != first[key] for row in rows):
            varying.append(key)
    return varying


def _title(sweep: Sweep, row: SummaryRow, keys: Collection[str]) -> str:
    """Return a row's values of these keys, but for those that only move the null."""
    return sweep.title({key: row.labels[key] for key in keys if key not in sweep.null_keys})


def _value(row: SummaryRow) -> str:
    return format_rounded(row.value, decimals_for(row.mcse))


def _percent_range(rows: Rows) -> str:
    """Return the range of rates, such as "4.5% to 6.1%". With few replications the percentages are whole."""
    decimals = 1 if rows[0].replications >= 500 else 0
    rates = [row.value for row in rows]
    ends = [f"{100 * round(rate, decimals + 2):.{decimals}f}%" for rate in (min(rates), max(rates))]
    return listed(ends, "to")
