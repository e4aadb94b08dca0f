"""Runs and painting as functions that `jax.grad`, `jax.jit` and `jax.vmap` can take. It needs JAX."""

from .adjoint.for_jax import painted, simulator

__all__ = ["painted", "simulator"]
