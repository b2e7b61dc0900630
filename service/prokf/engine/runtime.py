"""The public name of the JAX settings, which live with the kernels."""

from prokf.kernels.runtime import compiler_options, configure, user_cache_dir

__all__ = ["compiler_options", "configure", "user_cache_dir"]
