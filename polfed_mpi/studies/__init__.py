"""Work that runs many solves: disorder ensembles and benchmarks."""
