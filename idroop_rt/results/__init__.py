"""Run folders: writing them while the run goes on, and reading them back."""
