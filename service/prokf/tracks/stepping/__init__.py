"""Steps that come in order: through the filter and the watchers, and into new entries."""
