"""What has too many numbers for the trust region: factors, noise levels and outliers."""
