"""What a match costs: F, G, the unary's weight, the energy and the posterior."""
