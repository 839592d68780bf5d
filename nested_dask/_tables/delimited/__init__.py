"""Tables in text, whose cells are separated by commas, other marks or spaces."""
