"""The `series` method: sensor values with no tuning. `method.build` gives its `Filter`."""
