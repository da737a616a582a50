"""Engines, through which a model's system is scored, predicted and simulated."""
