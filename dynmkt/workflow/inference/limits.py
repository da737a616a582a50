"""The memory that a fit or a posterior needs, checked before anything is compiled.

Each part counts the numbers that it holds at its peak, with the copies made in summarising them.
"""

from typing import NamedTuple

from dynmkt.data.panel import Panel
from dynmkt.errors import counted
from dynmkt.models import Model
from dynmkt.models.base.model import footprint
from dynmkt.runtime import devices, memory
from dynmkt.workflow.spec.options import Options

_LISTED = 50  # numbers' worth of Python objects behind each entry of a list of results


class Part(NamedTuple):
    """Some of a job's memory, the setting that sizes it, and how to make it smaller."""

    numbers: int
    setting: str
    advice: str


def check(model: Model, panel: Panel, options: Options, chunk: int) -> None:
    """Refuse a job that cannot fit in memory, naming the setting that takes the most."""
    needs = parts(model, panel, options, min(chunk, len(panel)))
    _, setting, advice = max(needs)
    work = f"With {setting}, the work on {len(panel):,} series"
    memory.require(sum(part.numbers for part in needs), work, advice)


def parts(model: Model, panel: Panel, options: Options, chunk: int) -> list[Part]:
    (series, periods), size = panel.y.shape[:2], len(model.parameters())
    terms = f"{counted(len(model.states()), 'state')} and {counted(size, 'parameter')}"
    needs = [
        Part(
            4 * footprint(model, periods) + 4 * size * (periods + size),
            f"{terms} over {counted(int(panel.length.max()), 'period')}",
            "Choose a smaller model, such as one with fewer harmonics.",
        ),
        Part(3 * chunk * size**2, terms, "Give a smaller --chunk-size, or a smaller model."),
    ]
    if options.sampling is not None:
        return needs + _of_posterior(model, panel, options, chunk)
    width, draws = min(devices.chunk_size(series), 16), int(options.draws)
    needs.append(Part(2 * draws * (size + 2) * width, f"{draws:,} draws", "Lower --draws."))
    if options.minimax and options.gamma is None:
        points = int(options.path_points)
        numbers = points * chunk * (6 * size**2 + _LISTED)
        needs.append(Part(numbers, f"{points:,} path points", "Lower --path-points."))
    return needs


def _of_posterior(model: Model, panel: Panel, options: Options, chunk: int) -> list[Part]:
    settings, (series, periods) = options.settings, panel.y.shape[:2]
    chains, warmup, draws = int(settings.chains), int(settings.warmup), int(settings.draws)
    size = len(model.parameters())
    searched = [p for p in model.parameters() if not p.linear and p.name not in options.fixed]
    is_quick, is_pooled = settings.method == "laplace", options.pools(model, series)
    chunk, n_chains = series if is_pooled else chunk, counted(chains, "chain")
    needs = [
        Part(
            chains * draws * size * (4 * series + 8),
            f"{draws:,} draws" + f" in each of {n_chains}" * (not is_quick),
            "Lower --draws." if is_quick else "Lower --draws or --chains.",
        )
    ]
    if not is_quick:
        numbers = 3 * chunk * chains * warmup * max(len(searched), 1)
        setting = f"a warm-up of {warmup:,} draws in each of {n_chains}"
        needs.append(Part(numbers, setting, "Lower --warmup or --chains."))
    if settings.particles:
        particles, states = int(settings.particles), len(model.states())
        history = periods if settings.method == "particle_gibbs" else 0  # it traces paths back
        numbers = particles * states * (history + 4 * states + 10)
        needs.append(Part(numbers, f"{particles:,} particles", "Lower --particles."))
    if is_pooled:  # the joint posterior's curvature is one dense matrix
        joint = series * sum(p.pooling in (None, "partial") for p in searched)
        needs.append(
            Part(
                joint**2 * (6 if is_quick else 6 + 2 * chains),
                f"{joint:,} parameters in one pooled posterior",
                "Pool fewer series, or fit them apart with --separate.",
            )
        )
    return needs
