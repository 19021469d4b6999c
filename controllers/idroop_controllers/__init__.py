"""The built-in control laws, one in each file. ω is in rad/s and q in per unit."""
