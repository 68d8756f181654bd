"""What a browser may do with a report or a chart: show it, and nothing more."""

# Charts are styled through attributes, and a crowded one holds an image.
POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; base-uri 'none'; "
    "form-action 'none'"
)
