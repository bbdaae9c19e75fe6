"""MPI start-up, row layouts, process grids, and the memory and cores at hand."""
