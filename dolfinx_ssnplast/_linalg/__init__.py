"""Distributed operators, Krylov methods and preconditioners. Knows nothing of plasticity."""
