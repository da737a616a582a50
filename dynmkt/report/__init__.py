"""Text, plots and pages, drawn from tables."""
