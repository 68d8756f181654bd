"""Requests and results: the wire contract."""
