"""Samplers that use particle filters to make a nonlinear model's posterior exact."""
