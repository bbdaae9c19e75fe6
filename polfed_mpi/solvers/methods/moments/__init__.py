"""The whole spectrum from block moments. docs/explanation/moments.md derives the method."""
