"""Checking an agent from outside, over the wire protocol alone."""
