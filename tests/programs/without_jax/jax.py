"""On the path, this hides JAX. Most users lack it, and nbodykit would spend a second of each process importing it."""

raise ModuleNotFoundError("No module named 'jax'", name="jax")
