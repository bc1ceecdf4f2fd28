"""hp-adaptivity on a forest of quadtrees or octrees over a DOLFINx mesh.

Every rank holds the whole forest, its numbering and the solution vectors. Cell integrals, matrices
and linear solves are distributed.

A cell has 3^d *entities*: its vertices, edges, faces and interior. Each is named by a kind along
each axis, which is 0 for the low side, 1 for the whole extent and 2 for the high side.
"""
