"""The polfed-mpi command: one thin file a subcommand."""
