"""The HTML that the dashboard and the report share. It needs no extra, and escapes all text."""
