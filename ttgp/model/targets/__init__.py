"""Where a prediction is wanted: on a grid, at places, at new stations, and under a mask."""
