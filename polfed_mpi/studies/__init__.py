"""Work that runs many solves: benchmarks."""
