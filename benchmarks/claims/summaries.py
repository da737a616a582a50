"""Figures with their Monte Carlo errors. A missing value spoils a figure and is never skipped."""

import numpy as np


def mean_and_error(values, form="+.1%"):
    """The mean of independent replications and, in brackets, its standard error."""
    values = np.asarray(values, float)
    error = values.std(ddof=1) / len(values) ** 0.5
    return f"{values.mean():{form}} ({error:{form.lstrip('+')}})"


def tally(holds):
    return f"{np.sum(holds)} of {np.size(holds)}"
