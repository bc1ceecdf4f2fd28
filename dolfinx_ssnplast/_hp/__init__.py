"""hp spaces on a forest of quadtrees or octrees over a DOLFINx mesh. Each rank has its own leaves.

A cell has 3^d *entities*: its vertices, edges, faces and interior. Each is named by a kind along
each axis, which is 0 for the low side, 1 for the whole extent and 2 for the high side.
"""
