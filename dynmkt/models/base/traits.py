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
        clock: The control that holds the time since the previous row, if rows are unevenly spaced.
        constants: The controls that give each series one number, which is the column's mean. They
            may have blanks.
        costs: For each channel that is measured in exposures, such as impressions, the control that
            holds its cost. These controls are added to `constants`.
        organic: The controls that are unpaid media. Their contributions are measured from zero.
        modifiers: The controls that only change another input's effect, as a frequency does. Such
            a column may be blank, and its mean leaves out the periods in which it is zero.
        takes_text: True if a control that holds text is expanded into one dummy column for each of
            its values.
        needs_reference: True if one of those values is the reference level, against which the
            others are measured. It is the commonest value, or else a blank, and its column's name
            ends in " (reference)".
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
        launches: True if the outcome is a new product's sales. It is then never negative, and each
            series starts at its first outcome above zero.
        warm_up: The number of first periods whose predictions rest on an assumed initial state.
            `dm.compare` leaves them out.
        min_rows: The fewest observed outcomes that a series needs. Set it if priors let the model
            be fitted to a short series.
        facts: A function of one series' training `(y, inputs)` that returns a dictionary of numbers
            or NumPy arrays. `system` can read these facts from `inputs.facts`, and they are saved
            with the fit. Every series must get the same names, even a blank one. Arrays that differ
            in length are padded with zeros. `inputs.facts["per_year"]` has the periods in a year,
            or 0, and `inputs.facts["period_of"]` is a function from dates to their values of
            `inputs.time`.
        validate_series: A function of `(y, inputs)` that returns a sentence on why the series
            cannot be used, or None if it can.
        resolve: A function that adapts the model to the data, for example by setting the length of
            its season. It takes the number of periods in a year and the names of the channels that
            are measured in money, and returns the model to fit.
        batch_facts: A function like `facts` that takes the training `(y, inputs)` of many series at
            once. Every array has a leading axis of series, and y is NaN outside the training
            periods.
        counts: The `CountFamily`, if the outcome is a count. Every outcome must then be a whole
            number from zero up.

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
        n_starts: The number of starting points from which the optimiser runs, best first. Set it if
            the likelihood has many local maxima.
        simpler: A model that has some of this one's parameters. It is fitted first, and its
            estimates are their starting values.
        identify: A pure JAX function from `params` to the equivalent `params` that should be
            reported. It is needed if several sets of values have the same likelihood.
        extra_memory: How many numbers the filter holds for each period beyond the state's
            covariance. It is used to size batches.
        held: The parameters that the optimiser does not estimate. Each is fixed at the entry of
            `inputs.facts` that has its name.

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
        needs_priors: True if the likelihood alone does not determine the parameters. `dm.fit` then
            gives the posterior's normal approximation, and MCMC chains start from that.
        uses_particles: True if `dm.sample` should by default correct the model's approximate filter
            with a particle filter.
        expected_size: The prior expectation of the number of inputs that matter. Set it if
            `dm.sample` should select inputs by default.
        log_prior: A function of `(params, inputs, stated)` that returns the logarithm of the factor
            by which a joint prior differs from the product of `priors`. `stated` names the
            parameters that the user has fixed or given a prior, which it must leave alone.
        mixing_fault: A function of one series' training `(y, inputs)` that returns a sentence on
            why the default chains cannot mix on it under the model's own priors, or None. Such a
            series is not sampled.
        conjugate: True if each variance scales independent noises, so that Gibbs sampling can draw
            it.
        noise_state: The index of the state that holds the noise of variance obs_var, if that noise
            is not in obs_cov.
        fixed_regressors: A function of `inputs` that returns the regressors that the linear
            parameters multiply, as (time, parameter). No other parameter may change them. Give
            `core` and `spreads` with it.
        core: A function of `(params, inputs)` that returns the smallest system with the same
            likelihood. A linear parameter that is not in `params` is zero.
        spreads: A function of `params` that returns the standard deviation of each linear
            parameter's normal prior, in that parameter's units.
        least_spreads: A function of `inputs` that returns further standard deviations, whose
            squares are added to the squares of `spreads`.
        shifts: The parameters that are not declared linear, but move only the outcome's mean.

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
        flighted: True if being on air has an effect of its own, apart from the amount spent.
            Forecasts then repeat the latest schedule, and plans keep its periods on and off air.
        fits_curves: True if the saturation curves are estimated. They may be S-shaped, so the
            planner then tries several starts.
        priced: The channels that are known to be measured in money, or that have a cost column.
        response_scale: A function from a channel's usual spend to the scale s of its `log1p`
            response, ln(1 + spend / s).
        lift: A function of `(params, inputs, channel, levels)` that returns, for each lift test,
            the whole gain in the outcome from one period of the test. `channel` holds the index of
            each test's channel among the media. `levels` has shape (2, test), and holds the spend
            without and with the test. `inputs.facts["lift_timing"]` has the same shape, and holds
            each test's number of periods and its starting time, which is NaN if the test has no
            dates.
        memory: How many periods of earlier spend `system` reads, if no state carries their effect.
        roi: For each channel, the parameter that stands for its ROI. Tables then show the figures
            of `returns` in its row, so that all of them agree.
        with_channel: A function from a column's name to the model with that column as one more
            channel, which has no cost and no stated prior. Stress tests need both this and `roi`.
        prior_draws: A function of `(inputs, key, count)` that returns draws of each channel's ROI
            from its prior, and the share of the outcome that an ROI of 1 would bring. `dm.priors`
            shows them.
        value: The money that one unit of the outcome is worth, by which returns are multiplied.
        additive: A function of `(params, inputs)` that returns, by input, what it adds to the
            outcome's mean in each period. Offer it only if there is one outcome, and each input's
            term depends on no other input and on no state. The contributions of all inputs then
            take one evaluation. It is used only if it is a method of the model itself, since a
            wrapper or subclass that alters `system` must not offer it.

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
        control: A function of `(params, inputs, state)` that returns the name of the function in
            `dm.control` that `fit.control` calls, and its arguments.
        goodwill: A function of `(params, inputs)` that returns the model's arguments for
            `dm.control.hold_target`, which a plan for a target needs. It returns None unless the
            model is one stock of goodwill that grows with the square root of spend.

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
        read: A function of `(params, inputs, states)` that returns, by name, the paths that
            `fit.states` shows. By default they are the sums of the states of each name.
        affine: True if each of those paths is an affine function of its own period's states.
            Otherwise its variance comes from the first state's, by the delta method.
        paths: A function of `(params, inputs, y)` that returns each path's mean and variance. It is
            used in place of the smoother.
        milestones: A function of `(params, inputs, states, last)` that returns quantities to report
            with intervals, such as the time of a peak. `states` is one path of the states, and
            `last` is the index of the last training period.
        warnings: A function that returns a dictionary from each kind of warning to its text. It is
            given a dictionary of the series' facts, its reported states and derived quantities
            (each as an estimate and its interval), and for a posterior its `draws`.
        notes: A function from the estimates, by name, to a list of notes for the summary. It is not
            given the parameters that were fixed.
        exhibits: The further tables that the summary, the JSON and the report include, from among
            `returns`, `total_returns`, `errors_ahead`, `identification` and `marginal_likelihood`.
        media_checks: True if the verdict should check the effects that are credited to the
            channels as it does for a marketing mix. Otherwise it checks only their ROIs.
        diffusion: True if the report should describe a new product's diffusion. The model must then
            report the same quantities as `Bass`.
        structure: A function from the facts of a batch of series to the columns of `fit.structure`.
            The first column describes each series' structure in words.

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
