"""What each option of `dm.fit` and `dm.sample` needs in order to have an effect."""

from typing import NamedTuple

from dynmkt.estimation.refitting import pooling
from dynmkt.models import Model
from dynmkt.models.media.response import Response
from dynmkt.workflow.spec import search, usage
from dynmkt.workflow.spec.options import Options
from dynmkt.workflow.spec.sampling_options import EXACT
from dynmkt.workflow.spec.usage import ALWAYS, Need


class Call(NamedTuple):
    """A call to fit or sample, once the data have been read."""

    model: Model
    options: Options
    series: int

    @property
    def runs_chains(self) -> bool:
        return self.options.settings.method != "laplace"

    @property
    def can_select(self) -> bool:
        """Whether some input has a linear effect, on which a spike-and-slab prior can be put."""
        settings, linear = self.options.settings, self.options.problem(self.model).linear
        has_effect = any(p.column and p.name not in settings.priors for p in linear)
        return settings.selects(self.model) and has_effect

    @property
    def runs_nuts(self) -> bool:
        from dynmkt.bayes.mcmc.chains import default_method  # loads NumPyro

        settings, problem = self.options.settings, self.options.problem(self.model)
        if self.options.starts_at_mode(self.model, self.series):
            return self.runs_chains
        if settings.method != "auto":
            return settings.method in ("nuts", *EXACT)
        sampled = (p for p in problem.linear if p.name in settings.priors)
        return default_method(len(problem.searched) + len(list(sampled))) == "nuts"


_QUICK = "the quick mode (method='laplace') draws from a normal approximation and runs no chains"
_NO_SELECTION = "the model has no input with a free linear effect to select"

# `Options.check` and `Sampling.check` refuse faulty values, such as a prior for an unknown name.
NEEDS: dict[str, Need] = {
    **dict.fromkeys(("date", "by", "channel", "amount", "sum_to", "money", "holdout"), ALWAYS),
    **dict.fromkeys(("gaps", "fixed", "starts", "bounds", "shared", "method", "draws"), ALWAYS),
    **dict.fromkeys(("robust", "kappa", "gamma", "panel", "hold_variances", "seed"), ALWAYS),
    **dict.fromkeys(("precision", "extension", "degree", "priors", "errors", "lifts"), ALWAYS),
    "inclusion": ALWAYS,
    **dict.fromkeys(
        ("date_format", "repeats"),
        Need(
            lambda call: call.options.layout.date,
            "no column of dates was found or named with --date",
        ),
    ),
    "path_points": Need(
        lambda call: call.options.robust or call.options.kappa is not None,
        "only a fit with robust or kappa follows a path of gamma",
        harmless=True,
    ),
    "bootstrap": Need(
        lambda call: (
            not call.options.bootstrap
            or (call.options.minimax and call.options.panel not in ("A", "B"))
        ),
        "only the minimax panels C and D are bootstrapped",
        harmless=True,
    ),
    "pooled": Need(
        lambda call: call.series >= pooling.FEWEST,
        f"pooling needs at least {pooling.FEWEST} series, which `by` tells apart",
    ),
    "stress": Need(
        lambda call: call.model.media_terms.with_channel,
        "only a MarketingMix in its current form has stress tests",
    ),
    "expected_size": Need(lambda call: call.can_select, _NO_SELECTION),
    "information": Need(
        lambda call: call.can_select,
        "it is the weight of a spike-and-slab prior, and no inputs are being selected",
    ),
    "chains": Need(lambda call: call.runs_chains, _QUICK, harmless=True),
    "warmup": Need(lambda call: call.runs_chains, _QUICK, harmless=True),
    **dict.fromkeys(
        ("target_accept", "max_tree_depth"),
        Need(lambda call: call.runs_nuts, "this posterior does not run NUTS", harmless=True),
    ),
    "particles": Need(
        lambda call: call.runs_chains or not call.options.settings.particles,
        "the quick approximation is not corrected by particles",
    ),
    "response_scale": Need(
        lambda call: call.model.response is Response.LOG1P or call.model.media_terms.response_scale,
        "only the log1p response has a scale",
        harmless=True,
    ),
    "chunk_size": Need(
        lambda call: not (call.options.is_joint or call.options.pools(call.model, call.series)),
        "series that share parameters are estimated together, in one chunk",
        harmless=True,
    ),
}


def check(call: Call) -> None:
    """Refuse, or warn of, each option of the call or its model that would have no effect."""
    options = call.options
    given = usage.changed(options, options.layout, *filter(None, [options.sampling]))
    given = [name for name in given if name not in ("layout", "sampling")]
    given += ["response_scale"] * (call.model.response_scale is not None)
    usage.check_options(given, NEEDS, call)
    search.warn_unused(options.problem(call.model), options.starts, options.bounds)
