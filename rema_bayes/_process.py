"""What kind of process this is."""

# When the rema-bayes command started, if this process is that command and so runs no user's code.
command_started: float | None = None
