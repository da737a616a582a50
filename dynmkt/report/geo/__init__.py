"""The words and charts of a geo design and of a geo experiment."""
