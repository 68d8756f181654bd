"""Celery workers and the estimators that they run. Python modules are internal."""
