"""Running a plan: the one step loop, its clocks, and where the setpoints come from."""
