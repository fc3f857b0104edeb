"""Private. The arithmetic that users write in configs: parsed against a whitelist and interpreted.

`parse` turns a text such as ``y - exp(theta * x)`` into an `Expression`, which holds Python's own syntax tree
of it. Calling the expression with its variables walks that tree with NumPy, so it works on arrays of any shape.
Nothing reaches `eval`: a colleague's config cannot import, reach attributes or touch files.

=============  ===============================================================================================
`syntax`       `parse`, `Expression` and `Function`, and the whitelist of what may be written
`trees`        Walking, rewriting and evaluating a syntax tree
`functions`    The operators and functions, each with its derivative
`graph`        Expressions as a graph of shared parts, for exact derivatives of any order
`calculus`     `integral`, `expect`, `pdf`, `cdf` and `derivative`, which only a written model may hold
`logarithms`   Logarithms of densities and probabilities, in forms that keep their digits in the tails
`polynomial`   Whether an expression is a polynomial in a parameter, and its coefficients
=============  ===============================================================================================

To add a function, give it a line in `functions.FUNCTIONS`, its derivative a line in `functions.DIFFERENTIALS`,
and its name a place in the table of docs/dgp.md. Vectors and random draws belong to `simlab.dgp`, which writes
them out as scalar expressions.
"""

from .functions import FUNCTIONS
from .syntax import Expression, Function, check_name, parse

__all__ = ["FUNCTIONS", "Expression", "Function", "check_name", "parse"]
