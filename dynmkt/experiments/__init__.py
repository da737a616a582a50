"""Geo experiments on arrays: the counterfactual, its placebos and the choice of regions."""
