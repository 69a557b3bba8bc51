"""Arrays, their lattice, and the grid of spatial frequencies."""
