"""Chunks, executors, checkpoints, the saved format and the files that are written."""
