"""Measurements and setpoints through memory that the server shares with one agent process. Linux only."""
