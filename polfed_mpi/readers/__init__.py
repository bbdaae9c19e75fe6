"""Number tables and matrix files, with no physics."""
