"""Where a prediction is wanted: on a grid, at scattered points, at new stations, and under a mask."""
