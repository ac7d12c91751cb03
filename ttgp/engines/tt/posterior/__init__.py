"""The posterior in tensor-train format: its weights, and its variance at points and on grids."""
