"""Disorder ensembles: study files and sweeps."""
