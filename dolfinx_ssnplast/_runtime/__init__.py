"""Array types, compiled code, MPI helpers and checks of the environment."""
