"""A running grid as a stream of IEEE C37.118.2 synchrophasors."""
