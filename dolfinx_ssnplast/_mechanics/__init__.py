"""One load step of a discretized body, on a uniform or an hp space."""
