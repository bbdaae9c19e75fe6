"""Numbers with bootstrap errors, and the crossings, extrapolations and collapses of curves of them."""
