"""The state that users hold, and reading one from a file."""
