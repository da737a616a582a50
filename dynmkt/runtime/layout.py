"""A tree's leaves in an order that is the same in every process.

NumPyro lists a distribution's fields in the order of a set, which changes from one process to the
next. A stored program takes its arrays by position, and so could get a prior's scale for its shape.
"""

from typing import Any

import jax


class _Place(int):
    """A leaf's position in this process's order."""


class Layout:
    """Flattens and rebuilds the trees that have the structure of `tree`."""

    def __init__(self, tree: Any) -> None:
        self._structure = jax.tree.structure(tree)
        places = jax.tree.unflatten(self._structure, map(_Place, range(len(jax.tree.leaves(tree)))))
        self._order = [leaf for leaf in jax.tree.leaves(_by_name(places)) if type(leaf) is _Place]
        self._inverse = sorted(range(len(self._order)), key=self._order.__getitem__)

    def flatten(self, tree: Any) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        return [leaves[i] for i in self._order]

    def unflatten(self, leaves: list[Any]) -> Any:
        return jax.tree.unflatten(self._structure, [leaves[i] for i in self._inverse])


def described(tree: Any) -> str:
    """A tree's leaves and structure as text."""
    return repr(jax.tree.flatten(_by_name(tree)))


def _by_name(tree: Any) -> Any:
    """The tree with each distribution as a dictionary, whose keys JAX sorts."""

    def is_distribution(node: Any) -> bool:
        return hasattr(type(node), "gather_pytree_data_fields")  # NumPyro is slow to import

    def named(node: Any) -> Any:
        return (type(node), _by_name(vars(node))) if is_distribution(node) else node

    return jax.tree.map(named, tree, is_leaf=is_distribution)
