"""Kernels: a spec's filter as compiled functions over rows, and the devices that run them."""
