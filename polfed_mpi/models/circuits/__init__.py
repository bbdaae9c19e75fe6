"""Unitary operators: circuits of gates, a user's own operator, and the kernel that applies gates."""
