"""What the user asked for, checked against the model and the data."""
