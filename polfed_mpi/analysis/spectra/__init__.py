"""Statistics of levels and phases, and what random matrices give for them."""
