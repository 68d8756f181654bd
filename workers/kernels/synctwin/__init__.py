"""SyncTwin's networks, their training, and matching on the summaries that they give."""
