"""Starts and supervises Postgres, Valkey and the three roles on one machine."""
