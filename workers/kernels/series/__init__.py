"""One series forecast from its own history and from controls."""
