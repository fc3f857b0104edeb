"""Rounding a Monte Carlo estimate, so that its digits neither hide its error nor go far beyond it."""

from math import floor, inf, isfinite, isnan, log10

_DEFAULT_DECIMALS = 3
_MOST_DECIMALS = 7


def decimals_for(error: float) -> int | None:
    """Return the decimal place of an error's first digit after rounding, or None unless it is positive and finite."""
    if not 0 < error < inf:
        return None
    rounded = float(f"{error:.0e}")
    return -floor(log10(rounded))


def format_fixed(value: float, decimals: int) -> str:
    """Return a number with the decimals that a user or a printed table asks for. NaN is "n/a"."""
    if not isfinite(value):
        return "n/a" if isnan(value) else str(value).replace("inf", "∞")
    if abs(value) >= 1e6:
        return _scientific(value, decimals)
    decimals = max(decimals, 0)
    return f"{round(value, decimals) + 0.0:.{decimals}f}"  # adding zero takes the sign off -0.0


def format_rounded(value: float, decimals: int | None) -> str:
    """Return a number to the decimals that its error warrants, or to three. A tiny one gets an exponent."""
    if decimals is None:
        decimals = _DEFAULT_DECIMALS
    is_tiny = decimals > _MOST_DECIMALS and 0 < abs(value) < 1e-3
    if is_tiny or 1e6 <= abs(value) < inf:
        return _scientific(value, decimals)
    return format_fixed(value, min(decimals, _MOST_DECIMALS))


def format_with_error(
    value: float, error: float, column_decimals: int | None = None, most_digits: int = 2
) -> tuple[str, str]:
    """Return the texts of a value and its error, with the same decimals.

    The error shows one digit, or up to `most_digits` where that lines it up with the other numbers of its column.
    """
    decimals = decimals_for(error)
    if decimals is None:
        decimals = column_decimals
    elif column_decimals is not None and round(error, column_decimals) > 0:
        decimals = min(column_decimals, decimals + most_digits - 1)
    return format_rounded(value, decimals), format_rounded(error, decimals)


def format_in_full(value: float, error: float) -> str:
    """Return a value and its error for a tooltip, with more digits than a table shows."""
    return f"{value:.6g} ± {error:.2g}"


def _scientific(value: float, decimals: int) -> str:
    """Return a number with an exponent, down to the same decimal place, but with one to four digits."""
    exponent = floor(log10(abs(value)))
    mantissa_decimals = min(max(decimals + exponent, 0), 3)
    return f"{value:.{mantissa_decimals}e}"
