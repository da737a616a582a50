"""Readers of CSV, Excel and Parquet files."""
