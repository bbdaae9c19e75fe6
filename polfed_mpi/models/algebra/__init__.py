"""From an operator to its terms on a kind of site, and from those to the rows of a matrix."""
