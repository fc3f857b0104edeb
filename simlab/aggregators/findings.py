"""A few sentences that answer a sweep's question: what holds its size, what covers, and what errs least."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from math import isfinite

from scipy import special

from ..fields import Array
from .document import Facts
from .measures import REJECTION, heading
from .summary import Line, Sweep, without
from .tables import number
from .ties import is_worse
from .wording import listed, spelt

_RULE = (
    "Findings are judged at the 5% level. A verdict on rates allows for the number of cells behind it, so a rate "
    "that is starred in a table may count as chance here. Cells with the same samples are compared in pairs."
)
_TARGETS, _TESTS, _DESIGNS, _LONGEST = 4, 4, 4, 110
_FEW = 200  # replications


def _percent(lines: Sequence[Line]) -> str:
    """The range of some rates."""
    digits = 2 + (lines[0].replications >= 500)
    ends = (pick(x.value for x in lines) for pick in (min, max))
    return listed((f"{100 * round(x, digits):.{digits - 2}f}%" for x in ends), "to")


def _value(line: Line) -> str:
    return number(line.value, None, line.mcse)


def _varying(lines: Sequence[Line]) -> list[str]:
    return [key for key in lines[0].point.labels if len({x.point.labels[key] for x in lines}) > 1]


def _side(line: Line, nominal: float, cells: int) -> int:
    """-1 or 1 if a rate lies below or above its nominal value, by the exact binomial test with Bonferroni's bound."""
    used = line.replications - line.failed
    events, level = round(line.value * used), 0.025 / cells
    return int(special.bdtrc(events - 1, used, nominal) < level) - int(
        special.bdtr(events, used, nominal) < level
    )


@dataclass(frozen=True)
class _Contest:
    """The errors of methods that estimate the same thing, on the samples that all of them fit."""

    lines: list[Line]
    best: Line
    ties: list[Line]  # those within Monte Carlo error of the best

    @property
    def winners(self) -> list[Line]:
        return [line for line in self.lines if line.value == self.best.value]


def _on_common_samples(contests: Sequence[_Contest]) -> str:
    """A further sentence, if some samples are left out."""
    if not any(contest.best.failed for contest in contests):
        return ""
    used = sorted(contest.best.replications - contest.best.failed for contest in contests)
    counts = listed([f"{used[0]:,}", f"{used[-1]:,}"], "to")
    return f" This is on the {counts} of {contests[0].best.replications:,} samples that all of them fit."


class _Findings:
    """Of one target."""

    def __init__(self, sweep: Sweep, target: str, lines: Sequence[Line]) -> None:
        self.sweep, self.target = sweep, target
        self.lines: dict[str, list[Line]] = defaultdict(list)
        for line in (line for line in lines if isfinite(line.value)):
            self.lines[line.statistic].append(line)

    def distinct(self, statistic: str) -> list[Line]:
        """Cells that differ only in their null have the same estimates."""
        lines = self.lines.get(statistic, ())
        return list({without(x.point.labels, *self.sweep.null_keys): x for x in lines}.values())

    def _restriction(self, some: Sequence[Line], every: Sequence[Line], keys: Collection[str]) -> str | None:
        """If `some` are all the cells that have certain values of the keys, these values."""
        values = {key: dict.fromkeys(x.point.labels[key] for x in some) for key in keys}

        def fits(kept: Collection[str]) -> bool:
            return sum(all(x.point.labels[key] in values[key] for key in kept) for x in every) == len(some)

        needed = sorted(keys, key=lambda key: key not in ("method", "dgp"))
        for key in sorted(keys, key=lambda key: key.startswith("method")):
            needed = rest if fits(rest := [x for x in needed if x != key]) else needed
        return (
            " and ".join(self.sweep.named(key, listed(values[key], "or")) for key in needed)
            if fits(needed)
            else None
        )

    def where(
        self,
        some: Sequence[Line],
        every: Sequence[Line],
    ) -> str:
        """The shortest true description of some cells among others, or else their count."""
        if len(some) == len(every):
            return f" in all {len(every):,} cells" if len(every) > 2 else " in both cells" * (len(every) == 2)
        keys = [key for key in _varying(every) if key not in self.sweep.null_keys]
        texts = [self._restriction(some, every, keys)]
        for key in keys if texts == [None] and len(every) <= 200 else ():
            parts: dict[str | None, list[str]] = defaultdict(list)
            for value in dict.fromkeys(x.point.labels[key] for x in some):
                own, others = ([x for x in lines if x.point.labels[key] == value] for lines in (some, every))
                parts[self._restriction(own, others, [x for x in keys if x != key])].append(value)
            phrases = (
                " and ".join(filter(None, [self.sweep.named(key, listed(x, "or")), rest]))
                for rest, x in parts.items()
            )
            texts += [", and with ".join(phrases)] if None not in parts else []
        if 0 < len(text := min(filter(None, texts), key=len, default="")) <= _LONGEST:
            return f" with {text}"
        shared = self._title(some[0], [key for key in keys if key not in _varying(some)])
        return f" in {len(some):,} of {len(every):,} cells" + f", all with {shared}" * bool(shared)

    def _verdicts(self, lines: Sequence[Line], nominal: float, verbs: dict[int, str]) -> str:
        """`verbs` are for rates at, above and below the nominal one."""
        groups: dict[str, list[Line]] = {verb: [] for verb in verbs.values()}
        for line in lines:
            groups[verbs[_side(line, nominal, len(lines))]].append(line)
        return "; ".join(f"{verb}{self.where(x, lines)} ({_percent(x)})" for verb, x in groups.items() if x)

    def tests(self) -> Iterator[str]:
        rates = [name for name in self.lines if name.endswith(self.sweep.main_rate)]
        for statistic in rates[:_TESTS]:
            lines, (test, _, level) = self.lines[statistic], REJECTION.fullmatch(statistic).groups()  # type: ignore[union-attr]
            firsts = {tuple(self.sweep.manifest.cells[x.point.cell].tests[:1]) for x in lines}
            known = self.sweep.gap(lines[0].point, self.target) is not None
            named = test or (min(firsts) or [""])[0] * (len(firsts) == 1 and known)
            subject = " ".join(filter(None, [f"The {100 * float(level):g}%", spelt(named), "test"]))
            true = [x for x in lines if self.sweep.gap(x.point, self.target) == 0]
            if true:
                verbs = {0: "holds its size", 1: "rejects too often", -1: "rejects too rarely"}
                yield f"{subject} {self._verdicts(true, float(level), verbs)}."
            if others := [x for x in lines if self.sweep.gap(x.point, self.target) != 0]:
                what = "a false null " * known
                yield f"{'It' if true else subject} rejects {what}in {_percent(others)} of the samples."

    def coverage(self) -> Iterator[str]:
        for statistic in (name for name in self.lines if name.startswith(("coverage_", "uniform_coverage_"))):
            level, verbs = (
                float(statistic.rpartition("_")[2]),
                {0: "cover", 1: "cover", -1: "cover too rarely"},
            )
            what = "uniform bands" if "uniform" in statistic else "intervals"
            if len(procedures := {line.procedure for line in self.lines[statistic]}) == 1:
                what = f"{spelt(procedures.pop())} {what}".lstrip()
            yield f"The {100 * level:g}% {what} {self._verdicts(self.distinct(statistic), level, verbs)}."

    def _rivals(self, lines: Sequence[Line]) -> list[list[Line]]:
        """Groups of cells that estimate the same thing from the same samples."""
        groups = defaultdict(list)
        for line in lines:
            record = self.sweep.manifest.cells[line.point.cell]
            grid = record.curves.get(self.target, {}).get("points")
            quantile = record.config["method"].get("quantile") or 0.5
            groups[record.samples, self.sweep.meaning(line.point, self.target), str(grid), quantile].append(
                line
            )
        return [group for group in groups.values() if len({x.value for x in group}) > 1]

    def _ties(self, best: Line, group: Sequence[Line], samples: Array) -> list[Line]:
        """The other lines of a group that are not clearly worse than the best, on these samples."""
        near = [x for x in group if x is not best and not x.value - best.value > 1.96 * (x.mcse + best.mcse)]
        if not near:
            return []
        least = self.sweep.target(best).among(samples)
        return [x for x in near if not is_worse(x.statistic, self.sweep.target(x).among(samples), least)]

    def _contest(self, rivals: Sequence[Line]) -> _Contest:
        samples = self.sweep.common_samples(rivals)
        lines = [self.sweep.on_samples(line, samples) for line in rivals]
        best = min(lines, key=lambda line: line.value)
        return _Contest(lines, best, self._ties(best, lines, samples) if samples.any() else [])

    def accuracy(self, statistic: str) -> Iterator[str]:
        lines, name = self.distinct(statistic), heading(statistic)
        if groups := self._rivals(lines):
            contests = [x for x in map(self._contest, groups) if x.best.failed < x.best.replications]
            if contests:
                yield f"{self._least(name, contests)}{_on_common_samples(contests)}"
            if apart := len(groups) - len(contests):
                designs = f" in {apart:,} of {len(groups):,} designs" * (len(groups) > 1)
                yield f"The {name} cannot be compared{designs}, as no sample is fitted by all methods."
        elif len({x.value for x in lines}) > 1:
            ends = (pick(lines, key=lambda x: x.value) for pick in (min, max))
            places = (f"{_value(x)} ({self._title(x, _varying(lines))})" for x in ends)
            yield f"The {name} runs from {' to '.join(places)}."
        elif lines:
            yield f"The {name} is {_value(lines[0])}."

    def _title(self, line: Line, keys: Collection[str]) -> str:
        keys = [key for key in keys if key not in self.sweep.null_keys]
        return self.sweep.title({key: line.point.labels[key] for key in keys})

    def _least(self, name: str, contests: Sequence[_Contest]) -> str:
        chosen = dict.fromkeys(key for x in contests for key in _varying(x.lines) if "functional" not in key)
        if len(contests) > _DESIGNS:
            counts = Counter(self._winner(contest, chosen) for contest in contests).most_common(3)
            wins = ", ".join(f"in {count:,} with {choice}" for choice, count in counts)
            tied = sum(bool(contest.ties) for contest in contests)
            return (
                f"Of {len(contests):,} designs, the {name} is least {wins}. "
                f"In {tied or 'none'} of them another choice is within Monte Carlo error of the best."
            )
        design_keys = [key for key in _varying([x.best for x in contests]) if key not in chosen]
        winners, ties = defaultdict(list), defaultdict(list)
        for contest in contests:
            design = self._title(contest.best, design_keys)
            design = f" for {design}" * bool(design)
            alike = " alike" * (len(contest.winners) == len(contest.lines))
            winners[self.where(contest.winners, contest.lines) + alike].append(
                f"{design} ({_value(contest.best)})"
            )
            if near := [x for x in contest.ties if x not in contest.winners]:
                ties[self.where(near, contest.lines)].append(design)
        first, close = (
            ", and".join(x + " and".join(own) for x, own in part.items()) for part in (winners, ties)
        )
        if ties:
            rest = f"It is within Monte Carlo error of that{close}."
        elif all(len(x.winners) == len(x.lines) for x in contests):
            rest = "The methods do not differ on the same samples."
        else:
            rest = "The rest are worse by more than Monte Carlo error."
        return f"The {name} is least{first}. {rest}"

    def _winner(self, contest: _Contest, keys: Collection[str]) -> str:
        return listed((self._title(line, keys).replace(", ", " and ") for line in contest.winners), "or")

    def bias(self) -> Iterator[str]:
        lines = [x for x in self.distinct("bias") if isfinite(x.mcse)]
        level = 0.025 / max(len(lines), 1)
        if biased := [
            x for x in lines if abs(x.value) > -special.stdtrit(x.replications - x.failed - 1, level) * x.mcse
        ]:
            worst = (
                f"{'reaches' if len(biased) > 1 else 'is'} {_value(max(biased, key=lambda x: abs(x.value)))}"
            )
            yield f"The bias exceeds Monte Carlo error{self.where(biased, lines)}, and {worst}."
        elif lines:
            yield f"The bias is within Monte Carlo error of zero{self.where(lines, lines)}."

    def sentences(self) -> list[str]:
        found = [
            *self.accuracy("rmse"),
            *self.accuracy("imse"),
            *self.tests(),
            *self.coverage(),
            *self.bias(),
        ]
        return [text.replace(" = ", "\xa0=\xa0") for text in found]


def findings(sweep: Sweep, wanted: Sequence[str] = ()) -> list[Facts | str]:
    """For the `wanted` targets, or else the first few; functionals and curves lead."""
    lines = defaultdict(list)
    for line in sweep.lines:
        lines[line.target].append(line)
    targets = wanted or sorted(lines, key=lambda x: (x != "functional", sweep.targets[x].startswith("coef")))
    said = ((sweep.targets[x], _Findings(sweep, x, lines[x]).sentences()) for x in targets if x in lines)
    items = list(islice((item for item in said if item[1]), _TARGETS + 1))
    reps = max(sweep.manifest.reps.values())
    notes = ["The tables have the other targets."] * (len(items) > _TARGETS)
    notes += [f"With only {reps} replications, these checks detect little."] * (reps < _FEW)
    return [Facts(items[:_TARGETS]), " ".join(notes), Facts([("", [_RULE])], "quiet")]
