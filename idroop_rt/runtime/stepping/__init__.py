"""What a run needs when a program steps it: its own setpoints, and going back to an earlier moment."""
