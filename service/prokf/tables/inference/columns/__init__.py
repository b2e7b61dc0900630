"""Which column is which, judged by its values as well as its name."""
