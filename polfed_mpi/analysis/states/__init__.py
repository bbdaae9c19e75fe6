"""What the stored observables of eigenstates say: their means, the scale of the entropy, and the ETH."""
