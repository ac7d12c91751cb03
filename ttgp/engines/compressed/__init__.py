"""An engine run on the projection of the data that smooth kernels can see."""
