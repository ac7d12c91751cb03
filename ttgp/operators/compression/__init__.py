"""The directions that smooth kernels can see, and data projected on them."""
