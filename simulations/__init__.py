"""Simulated panels whose truth is known."""
