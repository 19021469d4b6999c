"""Adapters to outside systems, one in each file or folder."""
