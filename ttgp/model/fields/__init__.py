"""The kinds of data: an array in memory, chunks on disk, or a tensor train."""
