"""From records to SyncTwin's ragged histories."""
