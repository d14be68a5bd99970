"""From stored runs to indices, and from indices to the decision to stop."""
