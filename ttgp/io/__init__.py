"""Reading fields from files, and writing results."""

from ttgp.io.options import ReadingWarning, ReadOptions
from ttgp.io.reading import read
from ttgp.io.writing import write

__all__ = ["ReadOptions", "ReadingWarning", "read", "write"]
