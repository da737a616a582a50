"""An analyst's questions: the data check, returns by span, changes, and what a refit moved."""
