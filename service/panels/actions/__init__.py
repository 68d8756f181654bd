"""From records to the panel of actions that blips learns from."""
