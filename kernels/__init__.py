"""Pure JAX: densities, full conditionals and Metropolis moves. Arrays in, arrays out."""
