"""The charts. Importing any of these modules loads Matplotlib."""
