"""One series' inputs, as a model reads them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dynmkt.errors import InputError, listing


class Inputs(eqx.Module):
    """One series' media and controls, as a model's `system` reads them, and training summaries.

    Attributes:
        time: The index of each period.
        columns: The media and controls by name, with no blanks. A column may be longer than `time`,
            and then starts with earlier periods for `lagged` to read.
        scales: By column, the standard deviation of each outcome and the typical size of each
            input, over the training periods. The default for a column is 1.
        means: By column, the mean over the training periods. The default for a column is 0.
        facts: The dictionary that the model's `data_needs.facts` computed from the training data.

    Example:
        >>> inputs = dm.models.Inputs(np.arange(3), {"tv": np.array([5.0, 0.0, 2.0])})
        >>> inputs.lagged("tv", 1).tolist()
        [5.0, 5.0, 0.0]
    """

    time: Any
    columns: Mapping[str, Any] = eqx.field(default_factory=dict)
    scales: Mapping[str, Any] = eqx.field(default_factory=dict)
    means: Mapping[str, Any] = eqx.field(default_factory=dict)
    facts: Mapping[str, Any] = eqx.field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        # Equinox never frees a module that is unpickled without its constructor, so a Dask worker
        # would keep the data of every chunk.
        return type(self), (self.time, self.columns, self.scales, self.means, self.facts)

    def __getitem__(self, column: str) -> Float[Array, " time"]:
        return self.lagged(column, 0)

    def lagged(self, column: str, lag: int) -> Float[Array, " time"]:
        """A column lagged by `lag` periods. Periods before its start take its first value."""
        if column not in self.columns:
            raise InputError(
                f"The model reads '{column}', which it lists among neither its media nor its "
                f"controls ({listing(self.columns) or 'none'})."
            )
        values, periods = jnp.asarray(self.columns[column]), len(self.time)
        if len(values) < periods:
            raise InputError(f"'{column}' covers {len(values)} periods where {periods} are needed.")
        values = jnp.pad(values, (max(periods + lag - len(values), 0), 0), mode="edge")
        return values[len(values) - periods - lag : len(values) - lag]

    def scale(self, column: str) -> Any:
        """In training, an outcome's standard deviation or an input's typical size."""
        return self.scales.get(column, 1.0)

    def mean(self, column: str) -> Any:
        """A column's mean in training."""
        return self.means.get(column, 0.0)

    def deviation(self, column: str) -> float:
        """The standard deviation of a column that is not being traced, or 1 if it is constant."""
        values = np.asarray(self.columns[column])
        return float(values.std()) if len(values) and np.ptp(values) else 1.0

    def knowing(self, facts: Mapping[str, Any]) -> "Inputs":
        return replace(self, facts={**self.facts, **facts})
