"""Tables of runs: reading them for a study, and deriving a study from a table alone."""
