"""Yield surfaces. Each is one file, which needs nothing but `surface.YieldSurface`."""
