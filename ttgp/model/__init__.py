"""What a model is made of: the field, its axes, the mean and the process."""
