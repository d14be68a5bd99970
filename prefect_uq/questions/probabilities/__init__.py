"""How likely an output is to violate a limit."""
