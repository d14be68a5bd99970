"""Results and runs that were made outside the flow."""
