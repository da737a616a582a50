"""Models of one stock of goodwill, which is also called adstock."""
