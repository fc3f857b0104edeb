"""How large a data file may be. Each reader checks before it builds the cells, so that a refusal comes quickly."""

from dataclasses import dataclass

from ...errors import SimlabError

MAX_BYTES = 500_000_000  # before and after unpacking
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000
MAX_SLOW_CELLS = 5_000_000  # of .xlsx and R files, where the libraries make a Python object of each
MAX_LINE = 1_000_000  # bytes


class TooLarge(SimlabError):
    """A file is over a limit."""


@dataclass(frozen=True)
class Limits:
    """The checks of one file, which `where` names."""

    where: str

    def size(self, count: int, state: str = " once unpacked") -> None:
        if count > MAX_BYTES:
            raise self._over(f"{MAX_BYTES / 1e6:g} MB{state}", "save only the columns you need")

    def shape(self, rows: int, columns: int = 1) -> None:
        if rows > MAX_ROWS:
            raise self._over(f"{MAX_ROWS:,} rows", "save only the rows you need")
        if columns > MAX_COLUMNS:
            raise self._over(f"{MAX_COLUMNS:,} columns", "save only the columns you need")
        self.cells(rows * columns)

    def cells(self, count: int) -> None:
        if count > MAX_CELLS:
            raise self._over(f"{MAX_CELLS:,} cells", "save only the columns you need")

    def slow_cells(self, count: int, what: str) -> None:
        if count > MAX_SLOW_CELLS:
            raise self._over(f"{MAX_SLOW_CELLS:,} {what}", "save the table as CSV or Parquet")

    def lines(self, raw: bytes) -> None:
        """Refuse a text file whose lines are too many or too long."""
        self.shape(max(raw.count(b"\n"), raw.count(b"\r") - raw.count(b"\r\r\n")) - 1)
        for start in range(0, len(raw) - MAX_LINE, MAX_LINE):
            if all(raw.find(end, start, start + MAX_LINE) < 0 for end in (b"\n", b"\r")):
                raise self._over(
                    f"{MAX_LINE / 1e6:g} MB in a line", "check that it holds a table, a row to a line"
                )

    def _over(self, limit: str, fix: str) -> TooLarge:
        return TooLarge(f"{self.where}: is over the limit of {limit}; {fix}")


def most_rows(columns: int) -> int:
    return min(MAX_ROWS, MAX_CELLS // max(columns, 1))
