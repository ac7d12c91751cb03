"""Full tensors: Kronecker products, whitening, compression and gaps. Private."""
