"""The kinds of field: an array in memory, chunks on disk, or a tensor train. `kinds.py` lists them."""
