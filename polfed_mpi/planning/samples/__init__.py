"""What a plan measures on this machine, without building H."""
