"""The grid of a sweep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

from ..config.overrides import MAX_CELLS
from ..core.errors import SimlabError
from .cells import Cell
from .designer import Designer


@dataclass(frozen=True)
class Row:
    """A point of the grid: its cell, or why it is skipped."""

    labels: dict[str, str]
    cell: Cell | None
    skipped: str = ""


def label(value: Any) -> str:
    """A swept value as it is shown, which is how an override would give it."""
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{label(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(map(label, value)) + "]"
    if value is None or isinstance(value, bool):
        return "null" if value is None else str(value).lower()
    return str(getattr(value, "__name__", value))


def _labelled(values: Sequence[Any]) -> list[tuple[str, Any]]:
    """Without repeats. Different functions of one name are numbered."""
    found: dict[str, Any] = {}
    for value in values:
        name = label(value)
        if callable(value) and found.get(name, value) is not value:
            name = f"{name} {len(found) + 1}"
        found.setdefault(name, value)
    return list(found.items())


def make_grid(
    designer: Designer, settings: Mapping[str, Any], sweep: Mapping[str, Sequence[Any]]
) -> list[Row]:
    """Every combination of the swept values; the last key varies fastest."""
    axes = {key: _labelled(values) for key, values in sweep.items()}
    if not 0 < (size := prod(map(len, axes.values()))) <= MAX_CELLS:
        sizes = " x ".join(f"{len(axis):,} {key}" for key, axis in axes.items())
        raise SimlabError(f"the sweep has {size:,} cells ({sizes}); it must have 1 to {MAX_CELLS:,}")
    points = [dict(zip(axes, point, strict=True)) for point in product(*axes.values())]
    rivals = [value for _, value in axes.get("method", [])]

    def row(point: Mapping[str, tuple[str, Any]]) -> Row:
        labels = {key: name for key, (name, _) in point.items()}
        try:
            return Row(labels, designer.cell({**settings, **{k: x for k, (_, x) in point.items()}}, rivals))
        except SimlabError as error:
            return Row(labels, None, str(error))

    def dgp_of(index: int) -> list[str]:
        return [name for key, (name, _) in points[index].items() if key.startswith("dgp")]

    rows = {index: row(points[index]) for index in sorted(range(size), key=dgp_of)}  # one pilot per DGP
    return [rows[index] for index in range(size)]
