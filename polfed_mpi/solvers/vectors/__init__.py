"""Sets of distributed vectors: a store in memory or on a disk, and a Krylov basis on the back end."""
