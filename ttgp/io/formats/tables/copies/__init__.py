"""Copies of a table with its gaps filled: which rows and cells change, and how each kind of file takes that."""
