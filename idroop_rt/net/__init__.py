"""Sockets: addresses, the server's ROUTER and a client's DEALER."""
