"""One module a method, found through the registry."""
