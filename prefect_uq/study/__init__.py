"""The study model and input distributions."""
