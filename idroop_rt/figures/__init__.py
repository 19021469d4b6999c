"""Figures, drawn with matplotlib and no global state."""
