"""Results, diagnostics and learned parameters. Stored as they are sent."""
