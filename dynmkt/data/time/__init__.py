"""Dates and calendars: finding them in a table, reading them and counting periods."""
