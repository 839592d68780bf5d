"""The answer so far, as a record that needs no model to be stored or shown."""
