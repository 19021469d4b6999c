"""The physics. Nothing here knows of sockets, clocks or scenarios."""
