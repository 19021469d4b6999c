"""The detailed model: devices with their own equations, on the full AC network."""
