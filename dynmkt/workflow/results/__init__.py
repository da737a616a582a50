"""The objects that a user holds: fits and posteriors."""
