"""Rounded sums and products that never form the large train."""
