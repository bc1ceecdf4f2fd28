"""The semismooth Newton method. `newton` states its class of problems and exports its names."""
