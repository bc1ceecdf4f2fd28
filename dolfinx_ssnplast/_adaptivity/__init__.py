"""Solving on ever better meshes: for one load step, and along a history.

A *case* is a problem as refined meshes can take it over. A *grid* is such a mesh with its space,
and a *stage* is a case on a grid.
"""
