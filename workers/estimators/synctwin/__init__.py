"""SyncTwin: the encoder, the twins' paths, and their intervals."""

from workers.estimators.synctwin.estimator import estimate

__all__ = ["estimate"]
