"""The unknowns of a model, with their sieves and normalisations.

A method holds the keys of one of three kinds of model. Each resolves them against the roles into a `Model`, which is
all that the criterion, the targets and the tests know of the unknowns.

===================  =========================================================================================
`LinearModel`        Linear regressors and an intercept
`ParametricModel`    The parameters of written expressions, or else the same
`SieveModel`         Unknown functions too: added to linear regressors, or anywhere in written expressions
===================  =========================================================================================

In a sum of functions only one can have a free level. So the first holds the constant, and each later one is pinned to
a level at an anchor. For written expressions, `written/identification.py` works out which functions need a pin.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Literal, Protocol

import numpy as np

from ...errors import SimlabError, unknown
from ...expressions import Expression
from ...fields import Array, Named, NonNegative, Trait, traits
from ..batch import Batch
from ..design import CONSTANT, Candidates, Column, Design, FunctionSieve, function_sieve
from ..method import Locate
from ..roles import Roles, Unknown
from ..sieves.additive import Location
from ..sieves.basis import SEVERAL, SUPPORT, Sieve
from ..sieves.functionals import Coefficient
from ..sieves.spline import Partition
from ..variances.base import VarianceChoice
from ..written.forms import Density, Form, MassPoints, Network, check_activation
from ..written.formulas import Formulas
from ..written.identification import normalisations
from .dimension import Choice

DEFAULT_DIM = 5
NETWORKS = ("sigmoid", "radial")  # the kinds of sieve that are not linear in their coefficients

Correction = Literal["none", "higher_order", "least_squares", "plug_in"]

_LINEAR_ROLES = Trait("the roles outcome and linear, in the place of a written residual")
_SIEVED = Trait("an unknown function or law")
_SIGMOID = Trait("method.sieve.kind=sigmoid")


@dataclass(frozen=True, eq=False)
class Model:
    """A model's unknowns. Its k coefficients are the finite parameters, followed by each function's sieve terms.

    Attributes
    ----------
    roles, n, locate
        The roles that the criterion reads, the sample size, and where each variable's values lie.
    coefficients
        The finite parameters, as targets, by name.
    regressors
        The linear regressors and the sieves, at each dimension that may be chosen.
    penalties
        Each function's penalty, or None where it takes the method's.
    formulas
        The written expressions, if the model has any.
    intercept
        The name of the intercept, if one was added.
    offers
        The model's traits, which say which of its keys have an effect.
    dependence
        The method's variance, if the rows are dependent and a rule for a dimension must allow for that.
    correction
        The bias correction. Under any, the sieves of the `regressors` have the next degree.
    choice
        What a rule chooses among, if the `regressors` have other sieves or dimensions than that.
    warnings
        What to tell the user before the run.
    """

    roles: Roles
    n: int
    locate: Locate = field(repr=False)
    coefficients: Mapping[str, Coefficient]
    regressors: Candidates
    penalties: tuple[float | None, ...] = ()
    formulas: Formulas | None = None
    intercept: str | None = None
    offers: Collection[Trait] = field(default=(), repr=False)
    dependence: VarianceChoice | None = None
    correction: Correction = "none"
    choice: Choice | None = None
    warnings: Sequence[str] = field(default=(), repr=False)

    @cached_property
    def key(self) -> str:
        """A text that stands for the model in the calls of `@shared` functions."""
        return repr(self)

    @property
    def locations(self) -> tuple[Location, ...]:
        """How each function's level is pinned. A density's is not, whatever the pin of the sieve inside it."""
        sieves = self.regressors.design.sieves[: len(self.roles.nonparametric)]
        return *(sieve.location for sieve in sieves), *(Location() for _ in self.roles.density)

    @property
    def has_two_fits(self) -> bool:
        """Whether the bias correction combines the fits of both degrees."""
        return self.correction in ("least_squares", "plug_in")

    @property
    def has_jumps(self) -> bool:
        """Whether an estimated function may jump at its knots."""
        return self.correction == "plug_in" or any(
            x.sieve.family.jumps for x in self.regressors.design.sieves
        )

    def uncorrected(self) -> "Model":
        """Return the model with the sieves' own degrees."""
        design = self.regressors.design
        sieves = tuple(_with_degree(function, higher=False) for function in design.sieves)
        regressors = replace(self.regressors, design=replace(design, sieves=sieves))
        return replace(self, regressors=regressors, correction="none")

    def before_remedies(self) -> "Model":
        """Return the model in which the rule makes its `choice`."""
        assert self.choice is not None
        return replace(self, regressors=self.choice.candidates, correction="none", choice=None)

    def samples(self, batch: Batch) -> tuple[tuple[Array, ...], ...]:
        """Return, for each function, the ``(R, n)`` variables that its role names."""
        samples = []
        for function in self.roles.functions:
            samples.append(tuple(batch.data[name] for name in function.arguments))
        return tuple(samples)


class ModelSettings(Protocol):
    """The part of a method that holds a model's keys."""

    @property
    def networks(self) -> bool:
        """Whether a function is not linear in its coefficients."""

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        """Check the keys against the roles and the criterion's written expressions, and return the model."""


# Models without an unknown function


@dataclass(frozen=True)
class LinearModel:
    """Linear regressors, with an `intercept` unless one of them is constant."""

    intercept: bool = True
    networks = False

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        intercept = None
        if self.intercept and not roles.absorb and not any(locate(name).constant for name in roles.linear):
            intercept = "intercept_" if "intercept" in roles.linear else "intercept"
        design, coefficients = linear_terms(roles.linear, locate, intercept)
        design.check(1, n, "linear regressors")
        return Model(roles, n, locate, coefficients, Candidates(design), intercept=intercept)


@dataclass(frozen=True)
class ParametricModel:
    """The parameters of the written roles, or without any a `LinearModel`."""

    intercept: Annotated[bool, _LINEAR_ROLES] = True
    networks = False

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        if formulas:
            no_regressors = Candidates(Design(()))
            return Model(roles, n, locate, positions(roles.parameters), no_regressors, formulas=formulas)
        linear = LinearModel(self.intercept).resolve(roles, n, locate, None)
        return replace(linear, offers=(_LINEAR_ROLES,))


def linear_terms(
    names: Sequence[str], locate: Locate, intercept: str | None = None
) -> tuple[Design, dict[str, Coefficient]]:
    """Return the design of some regressors, followed by any named `intercept`, and each coefficient as a target.

    If the design holds a constant, a regressor that lies far from zero is centred. The constant's target then makes
    up for that, so that the user sees the coefficients of the variables as they were given.
    """
    coefficients = positions([*names, intercept] if intercept else names)
    constants = {name: locate(name).least for name in names if locate(name).constant}
    if intercept:
        constants[intercept] = 1.0
    columns = centred(names, locate) if constants else tuple(Column(name) for name in names)
    if any(column.origin for column in columns):
        name, level = next(iter(constants.items()))
        origins = tuple(column.origin / level for column in columns)
        coefficients[name] = Coefficient(coefficients[name].position, origins)
    if intercept:
        columns += (CONSTANT,)
    return Design(columns), coefficients


def centred(names: Sequence[str], locate: Locate) -> tuple[Column, ...]:
    """Return the columns of some variables, for a design that also holds a constant.

    Rounding could hardly tell that from a variable far from zero, so such a variable is measured from its median.
    """
    return tuple(Column(name, locate(name).middle if locate(name).far else 0.0) for name in names)


def positions(names: Sequence[str]) -> dict[str, Coefficient]:
    """Return the leading coefficients as targets, under these names."""
    return {name: Coefficient(position) for position, name in enumerate(names)}


# Models with unknown functions


@dataclass(frozen=True)
class FunctionSettings:
    """The keys under ``method.functions.<name>``, for one function.

    Attributes
    ----------
    sieve, penalty
        Its own, in the place of the method's.
    anchor, level
        If it must be pinned, the point at which it is, and its value there. By default it is 0 at the medians.
    """

    sieve: Sieve | None = None
    penalty: NonNegative | None = None
    anchor: tuple[float, ...] = ()
    level: float = 0.0


@dataclass(frozen=True)
class SieveModel:
    """A model whose unknown functions, densities and laws are each approximated by a sieve.

    Without any of those, or a written expression, it is the `LinearModel`.

    Attributes
    ----------
    sieve
        The sieve of all that have none of their own.
    functions
        The settings of single functions, by name.
    activation
        The activation of a sigmoid network, as an expression in x.
    bias_correction
        With higher_order, each sieve takes the next degree on the same knots. The other two combine that fit with the
        sieve's own, as `estimators/parts/correction.py` describes.
    """

    sieve: Annotated[Sieve, _SIEVED] = field(default_factory=Sieve)
    functions: Named[FunctionSettings] = field(default_factory=Named)
    activation: Annotated[Expression | None, _SIGMOID] = None
    bias_correction: Annotated[Correction, _SIEVED] = "none"

    @property
    def networks(self) -> bool:
        sieves = [self.sieve, *(settings.sieve for settings in self.functions.values())]
        return any(sieve.kind in NETWORKS for sieve in sieves if sieve)

    def resolve(self, roles: Roles, n: int, locate: Locate, formulas: Formulas | None) -> Model:
        """Give each unknown its sieve, pin those whose level is not identified, and lay out the coefficients."""
        names = [function.name for function in roles.functions]
        if formulas:
            names += formulas.laws
        self._check_keys(names)
        if not (names or formulas):
            return LinearModel().resolve(roles, n, locate, None)
        common = sized(self.sieve, DEFAULT_DIM, "method.sieve")
        sieves = {name: self._sieve_of(name, common) for name in names}

        # The pins depend on the forms of the densities and laws, and a network's form depends on its pin.
        if formulas:
            formulas = replace(formulas, forms=_densities_and_laws(formulas, sieves))
        locations = self._locations(roles, locate, formulas)
        if formulas:
            formulas = replace(formulas, forms=(*formulas.forms, *self._networks(roles, sieves, locations)))

        function_sieves = []
        for function, location in zip(roles.functions, locations, strict=True):
            form = formulas.form(function.name) if formulas else None
            function_sieves.append(self._function_sieve(function, sieves[function.name], location, form))
        linear = tuple(map(Column, roles.linear)) if roles.absorb else centred(roles.linear, locate)
        design = Design(() if formulas else linear, tuple(function_sieves))
        correction = self._correction(function_sieves)
        regressors, choice = _regressors(design, common, is_corrected=correction != "none")

        regressors.design.check(regressors.dim, n, "method.sieve")
        for position, terms in enumerate(regressors.design.sieves):
            _check_derivative(terms.sieve, formulas.derivative_order(position) if formulas else 0)
        return Model(
            roles,
            n,
            locate,
            coefficients=positions(roles.parameters or roles.linear),
            regressors=regressors,
            penalties=tuple(self._settings_of(function.name).penalty for function in roles.functions),
            formulas=formulas,
            offers=_sieve_traits(roles, sieves, is_written=bool(formulas)),
            correction=correction,
            choice=choice,
            warnings=_rounded_dimension(common) if function_sieves else (),
        )

    def _correction(self, functions: Sequence[FunctionSieve]) -> Correction:
        """Check the bias correction. A piecewise sieve lies within that of the next degree, so there all agree."""
        if self.bias_correction == "none":
            return "none"
        families = [function.sieve.family for function in functions]
        if not families or not all(issubclass(family, Partition) for family in families):
            raise SimlabError(
                f"method.bias_correction={self.bias_correction} needs functions with method.sieve.kind=spline or "
                "piecewise; set one, or undersmooth with method.sieve.dim='bic + 2'"
            )
        return "higher_order" if all(family.jumps for family in families) else self.bias_correction

    def _check_keys(self, names: Sequence[str]) -> None:
        for name in self.functions:
            if name not in names:
                raise unknown("function", name, names, "method.functions")
        if self.activation:
            check_activation(self.activation)

    def _settings_of(self, name: str) -> FunctionSettings:
        return self.functions.get(name, FunctionSettings())

    def _sieve_of(self, name: str, common: Sieve) -> Sieve:
        """Return the checked sieve of one unknown: that of its settings, or else the `common` one."""
        sieve = self._settings_of(name).sieve
        if not sieve:
            return common
        where = f"method.functions.{name}.sieve"
        if sieve.selected:
            raise SimlabError(f"{where}.dim={sieve.dim} must be a number; only method.sieve.dim is chosen")
        own = sized(sieve, common.dimensions()[0], where)
        for dim in common.dimensions() if sieve.dim == "auto" else [sieve.dim]:
            if replace(own, dim=dim).candidates() != [dim]:
                raise SimlabError(
                    f"{where} has {own.degree + 1} terms to a cell; give it a dim that is a multiple of that"
                )
        return own

    def _locations(self, roles: Roles, locate: Locate, formulas: Formulas | None) -> tuple[Location, ...]:
        """Return each function's normalisation. It is pinned only if the model leaves its level free."""
        pins = []
        is_given = []
        for function in roles.functions:
            settings = self._settings_of(function.name)
            anchor = settings.anchor or tuple(locate(name).middle for name in function.arguments)
            if len(anchor) != len(function.arguments):
                raise SimlabError(
                    f"method.functions.{function.name}.anchor={list(anchor)} needs one value for each of "
                    f"{', '.join(function.arguments)}"
                )
            pins.append(Location(anchor, settings.level))
            is_given.append(bool(settings.anchor or settings.level))
        if formulas:
            # A density's sieve lies on [0, 1], and the mass of one fixes its level.
            pins[len(roles.nonparametric) :] = [Location((0.5,)) for _ in roles.density]
            return normalisations(formulas, tuple(pins), tuple(is_given), locate)
        if roles.absorb:  # whose effects hold the constant
            return tuple(pins)
        if is_given[0]:
            raise SimlabError(
                f"method.functions.{roles.functions[0].name}: the first function holds the model's constant, "
                "and takes no anchor or level; give them to a later one"
            )
        return Location(), *pins[1:]

    def _networks(
        self, roles: Roles, sieves: Mapping[str, Sieve], locations: Sequence[Location]
    ) -> list[Network]:
        """Return the form of each function whose sieve is a network. Its dim counts the units and a constant."""
        networks = []
        for function, location in zip(roles.functions, locations, strict=True):
            sieve = sieves[function.name]
            if sieve.kind not in NETWORKS:
                continue
            units = _fixed_dim(sieve, "a network") - 1
            is_pinned_along_line = np.isnan(location.anchor or 0).any()
            if units < 1 or is_pinned_along_line:
                raise SimlabError(
                    f"a network for {function.name} needs dim 2 or more, and no pin along a line; use a spline"
                )
            inputs = len(function.arguments)
            networks.append(
                Network(function.name, sieve.kind, units, inputs, location.anchor, self.activation)
            )
        return networks

    def _function_sieve(
        self, function: Unknown, sieve: Sieve, location: Location, form: Form | None
    ) -> FunctionSieve:
        """Return one function's terms in the design. Its `form`, if any, is that of a network or a density."""
        if isinstance(form, Network):  # of which only the constant is a linear term
            return FunctionSieve(function.arguments, Sieve(), True, location, 1)
        if form:  # a density maps its argument to [0, 1] itself
            sieve = replace(sieve, mapping="none", support=(0.0, 1.0))
        given = self._settings_of(function.name).sieve
        dim = given.dim if given and isinstance(given.dim, int) else None  # None follows the method's
        return function_sieve(function.arguments, sieve, sieve.combine != "additive", location, dim)


def _regressors(design: Design, sieve: Sieve, is_corrected: bool) -> tuple[Candidates, Choice | None]:
    """Return the terms that are fitted, and what a rule chooses among if that is something else."""
    if not design.sieves:
        return Candidates(design), None
    candidates = regressors = Candidates.of(design, replace(sieve, dim=sieve.rule or sieve.dim))
    if is_corrected:
        sieves = tuple(_with_degree(function, higher=True) for function in design.sieves)
        regressors = replace(regressors, design=replace(design, sieves=sieves))
    if not (sieve.rule and (is_corrected or sieve.undersmoothed)):
        return regressors, None
    dims = sieve.dimensions()
    return replace(regressors, dims=sorted({*dims, candidates.dim})), Choice(candidates, dims)


def _with_degree(function: FunctionSieve, higher: bool) -> FunctionSieve:
    """Return a function's sieve with the `higher` degree of a bias correction, or with its own."""
    degree = function.sieve.degree - function.higher + higher
    return replace(function, sieve=replace(function.sieve, degree=degree), higher=higher)


def _rounded_dimension(sieve: Sieve) -> list[str]:
    """Return a warning if the given dimension does not fill whole cells."""
    if sieve.selected or sieve.candidates() == [sieve.dim]:
        return []
    return [
        f"method.sieve.dim={sieve.dim} is raised to {sieve.candidates()[0]}, as each cell has degree + 1 = "
        f"{sieve.degree + 1} terms; give a multiple of that"
    ]


def _check_derivative(sieve: Sieve, order: int) -> None:
    """Refuse a sieve that lacks the derivative that a written model needs."""
    if order and sieve.family.jumps:
        raise SimlabError(
            f"method.sieve.kind={sieve.kind} jumps at its knots, so a written model can neither estimate its "
            "argument nor take its derivative; use a spline"
        )
    check_smooth(sieve, order, "its argument or derivative")


def sized(sieve: Sieve, dim: int, where: str) -> Sieve:
    """Return a sieve with `dim` in the place of auto, after checking its keys, which stand under `where`."""
    if sieve.dim == "auto":
        sieve = replace(sieve, dim=dim)
    if sieve.undersmoothed and "instrument" in where:
        raise SimlabError(
            f"{where}.dim='{sieve.dim}' takes a rule only by itself, as instruments have no bias to undersmooth; "
            f"give {sieve.rule} or a number"
        )
    if (
        sieve.kind in NETWORKS and "instrument" not in where
    ):  # a network is no basis, but has a polynomial's keys
        replace(sieve, kind="poly").check(where)
    else:
        sieve.check(where)
    return sieve


def check_smooth(sieve: Sieve, derivative: int, what: str) -> None:
    """Refuse a sieve that has no derivative of the order that `what` needs."""
    if derivative > sieve.family.smoothness(sieve):
        raise SimlabError(
            f"method.sieve.degree={sieve.degree}: this {sieve.kind} has no derivative of order {derivative}, "
            f"which {what} needs; raise the degree"
        )


def _fixed_dim(sieve: Sieve, what: str) -> int:
    if not isinstance(sieve.dim, int):
        raise SimlabError(f"method.sieve.dim={sieve.dim} is not defined for {what}; give a number")
    return sieve.dim


def _densities_and_laws(formulas: Formulas, sieves: Mapping[str, Sieve]) -> tuple[Form, ...]:
    """Return the form of each unknown density, and of each law of mass points, in the written expressions."""
    forms: list[Form] = []
    for density in formulas.roles.density:
        name = density.name
        sieve = sieves[name]
        if sieve.kind in NETWORKS or (sieve.support and sieve.mapping != "none"):
            raise SimlabError(
                f"the density {name} takes no network, nor both a support and a mapping; drop one"
            )
        mapping = sieve.mapping
        argument_moves = formulas.estimated_arguments(name) and not formulas.observed_arguments(name)
        if argument_moves and mapping == "none" and not sieve.support:  # no sample's range can then bound it
            mapping = "logistic"
        forms.append(Density(name, sieve.support, mapping, sieve.standardise, formulas.nodes))
    for name in formulas.laws:
        forms.append(MassPoints(name, _fixed_dim(sieves[name], "a law of mass points")))
    return tuple(forms)


def _sieve_traits(roles: Roles, sieves: Mapping[str, Sieve], is_written: bool) -> set[Trait]:
    """Return the traits that the keys of the sieves need. Some hold only for the sieve of one function."""
    offers = traits({_SIEVED: sieves, _SIGMOID: any(sieve.kind == "sigmoid" for sieve in sieves.values())})
    for function in roles.functions:
        of_function = traits(
            {SEVERAL: len(function.arguments) > 1, SUPPORT: is_written and function in roles.density}
        )
        for trait in of_function:
            offers |= {trait.under("sieve"), trait.under(f"functions.{function.name}.sieve")}
    return offers
