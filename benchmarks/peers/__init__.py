"""The same closed loop, written for each of the other tools. Each file is a program of its own."""
