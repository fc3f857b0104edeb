"""Models that the user writes as expressions: how one becomes values, Jacobians and Hessians on a batch.

Take the loglik ``lognormcdf((2 * y - 1) * (a * z + h(x)))``, with a parameter a and an unknown function h.

1. `Formulas` puts it in an `expressions.graph.Graph`, once for a design. Each distinct part is a *node*. The nodes
   through which the unknowns enter are the *sources*: here a, and the call h(x). The graph differentiates exactly,
   and the derivative of a node in a source is just another node.
2. `Evaluation` joins the formulas to a batch and to a sieve for each function. At the ``(R, k)`` coefficients b, a
   parameter is one of them, and a call is its sieve's ``(R, terms, n)`` basis values times some others. NumPy then
   gives every other node, as ``(R, n)``.
3. The Jacobian is the chain rule over the sources,

       d node / db = sum over the sources s of (d node / ds) (ds / db),

   where ds / db is 1 for a parameter, and the basis values for a call. The Hessian applies the same rule to each
   d node / ds. Since a call is linear in b, that is all, unless its argument holds an unknown too.

A *block* is a part that is evaluated apart, and then serves as one source. An integral is a block, whose body is
evaluated at every point of a quadrature rule. So is a linear index such as ``a * z + h(x)``, which then needs one
second derivative in the place of three.

Files
-----
formulas, evaluation
    The steps above.
forms
    Unknowns that are no plain sieve: densities, laws of mass points, and networks.
moving_sieves
    Sieves for a function whose argument holds unknowns, as in ``h(x1 + a * x2)``.
steps
    Comparisons that hold unknowns: which of them make an expression jump, and their smoothing.
identification
    What the expressions leave unidentified, and starts at which they are finite.
scales, scan
    The values at which a parameter such as a kink's place matters, and the search over them for a global minimum.
plug_in, targets
    Expressions with given functions in the place of the unknown ones: the true ones, or an estimate's.
"""
