"""The checks that any ttgp backend must pass."""
