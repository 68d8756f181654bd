"""From a result to HTML, charts and CSV."""
