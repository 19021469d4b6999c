"""Driving agents, open loop, from a recorded or a made-up frequency."""
