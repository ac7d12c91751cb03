"""Model selection: the number of terms, their kernel families and their starting hyperparameters."""
