"""The study: its inputs and their distributions, its simulator, its outputs and its settings."""
