"""The basis, and what it is made of: the states of one site, rules on their sums, and symmetries."""
