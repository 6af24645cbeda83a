"""Tables in, report out."""
