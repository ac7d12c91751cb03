"""What is estimated outside the trust-region optimiser: learned factors, transforms, noise levels and outliers."""
