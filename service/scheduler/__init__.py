"""Requeues lost jobs, fires schedules and delivers webhooks."""
