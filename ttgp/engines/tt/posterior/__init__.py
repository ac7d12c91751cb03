"""The posterior in tensor-train format: its weights, and its spread at points and on grids."""
