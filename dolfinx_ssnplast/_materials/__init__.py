"""Materials and their local laws, on arrays of points. Knows nothing of cells."""
