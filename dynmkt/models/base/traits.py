"""The optional objects through which a model says more about itself.

Each is a property of `Model` whose default suits most models. A `Wrapper` passes each on whole.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from jaxtyping import Array

from dynmkt.models.counts import CountFamily
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.declarations.parameter import Params

M = TypeVar("M")  # the type of a model, which is defined above this module


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """Controls that a model reads for something other than their effect: `Model.column_roles`.

    Attributes:
        clock: The control that holds the time since the row before, if rows are unevenly spaced.
        constants: The controls that only give each series a number, their mean, and may be blank.
        costs: For each channel that is an exposure, the control that is its cost. It counts among
            the constants.
        organic: The controls that are unpaid media. Their contributions are measured from zero.
        modifiers: The controls that only change another input's effect, as a frequency does. Such
            a column may be blank, and its mean leaves out the periods in which it is zero.
        takes_text: A control of text becomes a column for each of its values.
        needs_reference: The commonest of those values, or else a blank, is the one that the others
            are measured against. Its column's name ends in " (reference)".
        exposure: The control that holds a count's exposure, or its number of trials.

    Example:
        >>> dm.models.ContinuousGoodwill("sales", media="tv", gap="days").column_roles.clock
        'days'
    """

    clock: str | None = None
    constants: tuple[str, ...] = ()
    costs: dict[str, str] = field(default_factory=dict)
    organic: tuple[str, ...] = ()
    modifiers: tuple[str, ...] = ()
    takes_text: bool = False
    needs_reference: bool = False
    exposure: str | None = None

    def __post_init__(self) -> None:
        constants = dict.fromkeys((*self.costs.values(), *self.constants))
        object.__setattr__(self, "constants", tuple(constants))


@dataclass(frozen=True, kw_only=True)
class DataNeeds(Generic[M]):
    """What a model needs of each series, and what it takes from it: `Model.data_needs`.

    Attributes:
        launches: Outcomes are never negative, and a series starts at its first above zero.
        warm_up: The first periods, in which an assumed start explains the outcome. `dm.compare`
            leaves them out.
        min_rows: The fewest outcomes that it can be fitted to, if its priors let it do with few.
        facts: From a series' training `(y, inputs)`, numbers or NumPy arrays by name, which
            `system` can read from `inputs.facts`. They are saved. Every series must get the same
            names, even a blank one. Arrays that differ in length are padded with zeros.
            `inputs.facts["per_year"]` has the periods in a year, or 0, and
            `inputs.facts["period_of"]` is a function from dates to their values of `inputs.time`.
        validate_series: From `(y, inputs)`, a sentence on why the series cannot be used, or None.
        resolve: From `(periods in a year, the media that are money)`, the model to fit to such
            data.
        batch_facts: Further facts, from the training `(y, inputs)` of many series at once. Every
            array has a leading axis of series, and y is NaN outside the training periods.
        counts: The family of an outcome that is a count. It must be a whole number from zero up.

    Example:
        >>> dm.models.Bass("units").data_needs.launches
        True
    """

    launches: bool = False
    warm_up: int = 0
    min_rows: int | None = None
    facts: Callable[[np.ndarray, Inputs], dict[str, Any]] = lambda y, inputs: {}
    validate_series: Callable[[np.ndarray, Inputs], str | None] | None = None
    resolve: Callable[[float, tuple[str, ...]], M] | None = None
    batch_facts: Callable[[np.ndarray, Inputs], dict[str, np.ndarray]] | None = None
    counts: CountFamily | None = None


@dataclass(frozen=True, kw_only=True)
class SearchHints(Generic[M]):
    """Help for the optimiser: `Model.search_hints`.

    Attributes:
        n_starts: How many of the best starting points to climb from, if there are many peaks.
        simpler: A model with some of the parameters, whose estimates start the search for them.
        identify: Of several `params` with one likelihood, the one to report, as a pure JAX
            function of any of them.
        extra_memory: The numbers that a pass holds for each period, beyond the state's covariance.
        held: The parameters that a fit holds at the facts of the same names, and does not search.

    Example:
        >>> dm.models.MarkovSwitching("sales").search_hints.n_starts
        24
    """

    n_starts: int | None = None
    simpler: M | None = None
    identify: Callable[[Params], Params] = lambda params: params
    extra_memory: int = 0
    held: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class SamplerHints:
    """Help for the sampler: `Model.sampler_hints`. The last five make a posterior much quicker.

    Attributes:
        needs_priors: `dm.fit` gives the posterior's normal approximation, and chains start from it.
        uses_particles: By default a posterior corrects the model's approximate filter by particles.
        expected_size: How many inputs are expected to matter, if a posterior selects by default.
        log_prior: From `(params, inputs, stated)`, the logarithm of the factor by which a joint
            prior differs from the product of `priors`. `stated` names the parameters that the user
            has fixed or given a prior, which it must leave alone.
        mixing_fault: From a series' training `(y, inputs)`, a sentence on why the default chains
            cannot mix on it under the model's own priors, or None. Such a series is not sampled.
        conjugate: Each variance scales independent noises, so that Gibbs sampling can draw it.
        noise_state: The state that holds the noise of variance obs_var, if obs_cov does not.
        fixed_regressors: From `inputs`, the (time, parameter) regressors that the linear parameters
            multiply, if no other parameter changes them. Give `core` and `spreads` with it.
        core: From `(params, inputs)`, the smallest system with the same likelihood. A linear
            parameter that is not in `params` is zero.
        spreads: From `params`, the deviation of each linear parameter's normal prior, in its units.
        least_spreads: From `inputs`, deviations that are added to those in quadrature.
        shifts: The other parameters that move only the outcome's mean.

    Example:
        >>> dm.models.BSTS("sales", media="tv").sampler_hints.expected_size
        1.0
    """

    needs_priors: bool = False
    uses_particles: bool = False
    expected_size: float | None = None
    log_prior: Callable[[Params, Inputs, frozenset[str]], Any] | None = None
    mixing_fault: Callable[[np.ndarray, Inputs], str | None] | None = None
    conjugate: bool = False
    noise_state: int | None = None
    fixed_regressors: Callable[[Inputs], Array | None] = lambda inputs: None
    core: Callable[[Params, Inputs], Any] | None = None
    spreads: Callable[[Params], Array | None] = lambda params: None
    least_spreads: Callable[[Inputs], Array] | None = None
    shifts: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class MediaTerms:
    """How a model's media are priced, tested and planned: `Model.media_terms`.

    Attributes:
        flighted: Being on air matters in itself, so forecasts repeat the latest schedule and plans
            keep its flights.
        fits_curves: The saturation curves are estimated. They may be S-shaped, so a plan then
            surveys them before it climbs.
        priced: The channels that are known to be money, or to have a cost.
        response_scale: From a channel's usual spend, the s of its `log1p` response.
        lift: From `(params, inputs, channel, levels)`, what one period of each lift test adds in
            all. `channel` has each test's place among the media, and `levels` is (2, test), with
            the spend without and with the test. `inputs.facts["lift_timing"]` is also (2, test),
            with each one's periods and the time of its start, which is NaN if it has no dates.
        memory: How many periods of earlier spend `system` reads, if no state carries their effect.
        roi: For each channel, the parameter that stands for its ROI. Tables then show the figures
            of `returns` in its row, so that all of them agree.
        with_channel: From a column's name, the model with that as one more channel, which has no
            cost and no stated prior. Stress tests need it, and `roi`.
        prior_draws: From `(inputs, key, count)`, draws of each channel's ROI from its prior, and
            the share of the outcome that an ROI of 1 would bring. `dm.priors` shows them.
        value: The money that one unit of the outcome is worth, by which returns are multiplied.
        additive: From `(params, inputs)`, what each driver adds to the one outcome's mean in each
            period, by name, if that depends on no other driver and on no state. One pass then
            values a change in all of them. A wrapper or subclass that alters `system` must not
            offer it, so it is used only if it is a method of the model itself.

    Example:
        >>> dm.models.MarketingMix("sales", media="tv", money="tv").media_terms.priced
        ('tv',)
    """

    flighted: bool = False
    fits_curves: bool = False
    priced: tuple[str, ...] = ()
    memory: int = 0
    roi: dict[str, str] = field(default_factory=dict)
    with_channel: Callable[[str], Any] | None = None
    prior_draws: Callable[[Inputs, Array, int], tuple[Array, Array]] | None = None
    value: float | None = None
    response_scale: Callable[[Any], Any] | None = None
    lift: Callable[[Params, Inputs, Array, Array], Array] | None = None
    additive: Callable[[Params, Inputs], dict[str, Array]] | None = None


@dataclass(frozen=True, kw_only=True)
class ClosedForms:
    """The control problems that a model's optimal spending solves: `Model.closed_forms`.

    Attributes:
        control: From `(params, inputs, state)`, the name of the function of `dm.control` behind
            `fit.control`, and its arguments.
        goodwill: From `(params, inputs)`, the terms of `dm.control.hold_target` if the model is one
            stock that √spend builds, and otherwise None. A plan for a target needs them.

    Example:
        >>> dm.models.Sethi("share", media="tv").closed_forms.control is not None
        True
    """

    control: Callable[[Params, Inputs, Array], tuple[str, Any]] | None = None
    goodwill: Callable[[Params, Inputs], dict[str, Any] | None] = lambda params, inputs: None


@dataclass(frozen=True, kw_only=True)
class Reporting:
    """What a reader is shown beyond the estimates: `Model.reporting`.

    Attributes:
        read: From `(params, inputs, states)`, the paths by name that `fit.states` shows. By default
            they are the sums of the states of each name.
        affine: Each of those paths is an affine function of its own period's states. Otherwise its
            variance comes from the first state's, by the delta method.
        paths: From `(params, inputs, y)`, each path's mean and variance, in place of the smoother.
        milestones: From `(params, inputs, states, last)`, quantities to report with intervals, for
            a path of the states whose training ends at `last`.
        warnings: Sentences by kind, from a dictionary of the series' facts. It also has any
            reported states and derived quantities, each as an estimate and its interval, and a
            posterior's `draws`.
        notes: Sentences that a reader needs, from the estimates by name. Fixed ones are left out.
        exhibits: Which of `returns`, `total_returns`, `errors_ahead`, `identification` and
            `marginal_likelihood` the summary, the JSON and the report add.
        media_checks: The verdict also checks what the channels are credited with.
        diffusion: The report describes a new product's diffusion, from the quantities of `Bass`.
        structure: From a batch's facts, the columns of `fit.structure`. The first is in words.

    Example:
        >>> dm.models.NerloveArrow("sales").reporting.notes({"carryover": 1.0})
        ['With a carry-over of 1 nothing decays: there is no half-life or long-run effect.']
    """

    read: Callable[[Params, Inputs, Array], dict[str, Array]] | None = None
    affine: bool = True
    paths: Callable[[Params, Inputs, Array], dict[str, tuple[Array, Array]]] | None = None
    milestones: Callable[[Params, Inputs, Array, Array], dict[str, Array]] | None = None
    warnings: Callable[[Mapping[str, Any]], dict[str, str]] | None = None
    notes: Callable[[Mapping[str, float]], list[str]] = lambda estimates: []
    exhibits: tuple[str, ...] = ()
    media_checks: bool = False
    diffusion: bool = False
    structure: Callable[[Mapping[str, np.ndarray]], dict[str, np.ndarray]] | None = None
