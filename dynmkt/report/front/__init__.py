"""The front of the report and the terminal's brief: returns, changes and plans for a director."""
