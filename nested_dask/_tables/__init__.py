"""Reading tables of scenarios from files and from memory."""
