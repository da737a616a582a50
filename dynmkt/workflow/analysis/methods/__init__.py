"""The columns and notes that only a minimax fit or a pooled fit has."""
