"""`dm.fit_parquet`."""

import contextlib
import gc
import os
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from dynmkt.data.formats import parquet
from dynmkt.errors import DataWarning, InputError, NothingToFitError, counted, one_of, warn
from dynmkt.models import Model
from dynmkt.models.declarations.columns import names
from dynmkt.runtime.progress import doing
from dynmkt.workflow.calls.estimating import fit
from dynmkt.workflow.jobs import output
from dynmkt.workflow.spec import pooled

_ROWS = 2**20  # in a block
_TABLES = ("series", "params", "notes", "derived", "accuracy", "checks", "verdicts", "predictions")


def fit_parquet(
    model: Model,
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    by: str | Iterable[str],
    tables: str | Iterable[str] = ("series", "params", "notes"),
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **options: Any,
) -> dict[str, Path]:
    """Fit each series of a Parquet file that is too large for memory, and write Parquet files.

    It gives `dm.fit` about a million rows at a time, so its memory does not grow with the file.

    Args:
        model: The model. Its series must be fitted apart, with nothing shared or pooled.
        path: The Parquet file, in which each series' rows must be together.
        out: The folder for the results. A call that fails changes no file in it.
        by: The columns that identify a series.
        tables: The tables of a `Result` to write, from "series", "params", "notes", "derived",
            "accuracy", "checks", "verdicts" and "predictions".
        progress: Whether to show progress. By default it is shown at a terminal or in a notebook.
        checkpoint: A folder that keeps each finished chunk, so that the same call can resume.
        **options: Any other options of `dm.fit`, such as `date`, `holdout` and `executor`.

    Returns:
        The path of each table's file, by the table's name.

    Example:
        >>> dm.demo_data().sort_values("province").to_parquet("provinces.parquet")
        >>> model = dm.models.NerloveArrow("donations", media=["radio", "calls"], intercept=False)
        >>> files = dm.fit_parquet(model, "provinces.parquet", "fitted", by="province")
        >>> files["params"].name
        'params.parquet'
    """
    by, wanted = names(by), tuple(dict.fromkeys(names(tables)))
    if not (by and wanted):
        raise InputError("Give the columns that identify a series in by, and at least one table.")
    for name in wanted:
        one_of("a table", name, _TABLES)
    is_joint = options.get("shared") or pooled.read(options.get("pooled"))
    if is_joint or any(p.pooling for p in model.parameters()):
        raise InputError(
            "dm.fit_parquet fits a block of series at a time, so the series cannot share or pool "
            "parameters. Leave out shared and pooled, or give a mix pooled=False."
        )
    output.check_folder(out)
    folder, statuses = Path(output.expanded(out)), Counter()
    with doing("", progress), contextlib.ExitStack() as stack:
        writers = {n: stack.enter_context(parquet.Writer(folder / f"{n}.parquet")) for n in wanted}
        with doing("Reading the data"):
            blocks = parquet.Blocks(Path(output.expanded(path)), by, _ROWS)
        folder.mkdir(parents=True, exist_ok=True)
        shown = stack.enter_context(doing("Fitting", unit="series"))
        shown.total, caveats, refusal = blocks.series, [], None
        for i, block in enumerate(blocks):
            kept = None if checkpoint is None else Path(checkpoint, f"block-{i}")
            try:
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", DataWarning)
                    result = fit(model, block, by=by, checkpoint=kept, **options)
            except NothingToFitError as error:
                refusal, series = refusal or error, pd.DataFrame(error.series)
                if "series" in writers:
                    writers["series"].add(series, is_typical=False)
            else:
                caveats, series = caveats or _of_data(caught), result.series
                for name, writer in writers.items():
                    writer.add(getattr(result, name).reset_index())
            statuses.update(series["status"])
            shown.advance(len(series))
            gc.collect()  # A result refers to itself, so the earlier blocks' would pile up.
        if refusal is not None and not statuses["ok"]:
            raise refusal
    if caveats:  # Every block would repeat them.
        warn(f"{caveats[0]} The table 'notes' has the notes on all the series.")
    if failed := blocks.series - statuses["ok"]:
        warn(f"{counted(failed, 'fit')} failed. The table 'series' gives the reasons.")
    return {name: writer.path for name, writer in writers.items()}


def _of_data(caught: list[warnings.WarningMessage]) -> list[str]:
    """The texts of the warnings about the data. Any other warning is passed on."""
    for other in (w for w in caught if w.category is not DataWarning):
        warnings.warn_explicit(other.message, other.category, other.filename, other.lineno)
    return [str(w.message) for w in caught if w.category is DataWarning]
