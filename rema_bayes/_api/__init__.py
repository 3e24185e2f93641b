"""The classes and calls that users hold, which check their arguments and delegate the work."""
