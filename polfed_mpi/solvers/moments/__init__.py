"""The whole spectrum from block moments. docs/spectrum.md derives the method."""
