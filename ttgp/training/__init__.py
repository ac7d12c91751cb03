"""Fitting: from a problem and its options to a trained process and a report."""
