"""The eigensolvers, and the Ritz step and checks that they share."""
