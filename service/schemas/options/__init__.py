"""Each method's options, and what it asks of a panel."""
