"""The posterior and the predictions of a field that is solved tile by tile."""
