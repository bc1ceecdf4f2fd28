"""The mixed finite elements: from a mesh and a material to A, B, C, D and the yield radii.

Arrays here put the cell last, as in (components, points, cells), so that NumPy's inner loops are
long. An axis along which nothing varies may have length 1.
"""
