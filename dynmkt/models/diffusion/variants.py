"""The Bass model with price and advertising, and with repeat sales."""

from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from dynmkt.errors import InputError, listing
from dynmkt.models.declarations.columns import names
from dynmkt.models.declarations.inputs import Inputs
from dynmkt.models.diffusion.bass import Bass
from dynmkt.models.diffusion.terms import EXPOSURES, Numbers, Term, Values

_SLOWEST = 1e-3


class GeneralizedBass(Bass):
    """The generalized Bass model, with price and advertising: Naik (2015), equation 2.18.

    The rate of adoption of `Bass` is also multiplied by 1 - α Δln price + β Δln advertising.

    α and β are positive, and are named after their columns. Only changes matter, so the two are
    controls and not media. The factor is kept above zero.

    Attributes:
        price, advertising: Their columns, which must be positive. Either may be left out.
        market_size, guess, spread, drift, season, harmonics, substeps: As for `Bass`.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.GeneralizedBass("units", price="price")
        >>> [state.name for state in model.states() if state.reported]
        ['p', 'q', 'market_size', 'price']
    """

    price: str | None = eqx.field(default=None, kw_only=True)
    advertising: str | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if not self._signs:
            raise InputError("Give the column of the price, of the advertising, or both.")

    @property
    def _signs(self) -> dict[str, int]:
        return dict.fromkeys(names(self.price), -1) | dict.fromkeys(names(self.advertising), 1)

    @property
    def _read_apart(self) -> tuple[str, ...]:
        return (*self._signs, *super()._read_apart)

    def _further(self) -> list[Term]:
        return [Term(self.effect(c), 1.0, column=c) for c in self._signs]

    def _centres(self, y: np.ndarray, inputs: Inputs) -> dict[str, float]:
        defaults = {self.effect(c): 1.0 if sign < 0 else 0.3 for c, sign in self._signs.items()}
        return defaults | super()._centres(y, inputs)

    def _exposures(self, inputs: Inputs) -> dict[str, Any]:
        return super()._exposures(inputs) | {
            self.effect(c): sign * jnp.log(inputs[c] / inputs.lagged(c, 1))
            for c, sign in self._signs.items()
        }

    def _multiplier(self, values: Values, xp: ModuleType) -> Numbers:
        effects = (self.effect(c) for c in self._signs)
        factor = 1 + sum(values[name] * values[EXPOSURES][name] for name in effects)
        return super()._multiplier(values, xp) * xp.maximum(factor, _SLOWEST)

    def _validate_series(self, y: np.ndarray, inputs: Inputs) -> str | None:
        if faulty := [c for c in self._signs if (inputs.columns[c] <= 0).any()]:
            return (
                f"{listing(faulty)} must be above zero. If it is spend that is sometimes zero, "
                "list it among the media instead."
            )
        return super()._validate_series(y, inputs)


class Segments(Bass):
    """Trials, renewals and refills: Kolsarici and Vakratsas (2015), equation 9.

    Trials follow `Bass`, and they alone add to the adopters N and respond to the inputs. Renewals
    run at the rate renewal · N and refills at refill · N. `y` is two columns: new sales, which are
    trials and renewals, and refills. A season acts on all three.

    Attributes:
        market_size, guess, spread, drift, season, harmonics, substeps: As for `Bass`.
        filter: As for `NonlinearModel`.
        y, media, controls, response, response_scale, lag, log: As for `Model`.

    Example:
        >>> model = dm.models.Segments(["new", "refills"])
        >>> [state.name for state in model.states() if state.reported]
        ['p', 'q', 'market_size', 'renewal', 'refill']
    """

    @property
    def _flows(self) -> tuple[str, ...]:
        return ("new", "refill")

    def _further(self) -> list[Term]:
        return [Term("renewal", 1.0), Term("refill", 1.0)]

    def _centres(self, y: np.ndarray, inputs: Inputs) -> dict[str, float]:
        new, refills = np.nanmean(y, axis=0).tolist()
        adopters = new * len(y) / 4
        rates = {"renewal": new / 2 / adopters, "refill": refills / adopters}
        return rates | super()._centres(y, inputs)

    def _rates(
        self, trials: Numbers, adopters: Numbers, values: Values, xp: ModuleType
    ) -> list[Numbers]:
        waves = (term.name for term in self._terms() if term.season)
        base = adopters * xp.exp(sum(values[name] * values[EXPOSURES][name] for name in waves))
        return [trials + values["renewal"] * base, values["refill"] * base]
