"""The HTTP service, its store and its command line. Python modules are internal."""
