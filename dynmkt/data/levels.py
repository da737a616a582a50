"""A control that is text, as one column of ones and zeros for each of its values."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from dynmkt.data.numbers import Column
from dynmkt.data.table import Table
from dynmkt.data.text import fold
from dynmkt.errors import InputError, listing
from dynmkt.models.declarations.columns import REFERENCE

_MOST = 60


def _labels(table: Table, name: str) -> np.ndarray:
    """Each row's text, without case or stray spaces. A blank is empty."""
    column = table.column(name)
    cells = Column(column)
    return np.where(cells.blank[cells.codes], "", [fold(str(cell)) for cell in column])


def spell_out(table: Table, controls: Sequence[str], needs_reference: bool) -> tuple[str, ...]:
    """The controls, with `name=value` for each value of one that holds text and no number.

    If a reference is needed and no blank can serve as one, the commonest value is marked as that.
    """
    names = []
    for name in controls:
        cells = Column(column) if (column := table.column(name)).dtype.kind == "O" else None
        if cells is None or cells.blank.all() or np.isfinite(list(cells.values.values())).any():
            names.append(name)
            continue
        values, counts = (a.tolist() for a in np.unique(_labels(table, name), return_counts=True))
        _warn_of_lookalikes(table, name, values)
        if needs_reference and "" not in values:
            values[counts.index(max(counts))] += REFERENCE
        values = [value for value in values if value]
        if len(values) > _MOST:
            raise InputError(
                f"In {table.source}, the control '{name}' holds {len(values):,} different texts, "
                f"and the limit is {_MOST}. Group them, or leave it out."
            )
        names += [f"{name}={value}" for value in values]
    return tuple(names)


def _warn_of_lookalikes(table: Table, name: str, values: Sequence[str]) -> None:
    """Such values are kept apart, since the punctuation may mean something."""
    spellings = defaultdict(list)
    for value in filter(None, values):
        spellings[re.sub(r"[\s.,;:!_-]", "", value)].append(value)
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        table.warn(
            f"'{name}' holds {listing(alike)}, which differ only in punctuation or spaces. Each "
            "gets its own effect. If they mean the same, spell them alike."
        )


def supply(table: Table, columns: Sequence[str]) -> None:
    """Add to a table each `name=value` that it lacks and can work out."""
    wanted: dict[str, list[str]] = {}
    for column in (column for column in columns if not table.has(column)):
        cuts = (i for i, letter in enumerate(column) if letter == "=" and table.has(column[:i]))
        if (cut := max(cuts, default=None)) is not None:
            wanted.setdefault(column[:cut], []).append(column[cut + 1 :])
    for name, values in wanted.items():
        labels = _labels(table, name)
        texts = {value: value.removesuffix(REFERENCE) for value in values}
        added = {f"{name}={value}": (labels == text) * 1.0 for value, text in texts.items()}
        table.frame = table.frame.assign(**added)
        if new := sorted(set(labels.tolist()) - {"", *texts.values()}):
            taken = next((f"'{text}'" for value, text in texts.items() if value != text), "blank")
            table.warn(
                f"'{name}' holds {listing(new)}, which the fit never saw and takes as {taken}."
            )
