"""Predicting a scenario without running it, from the same matrices and the same control laws."""
