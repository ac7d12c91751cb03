"""The objects that users hold: the process, its posterior and its predictions."""
