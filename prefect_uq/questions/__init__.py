"""The questions that a campaign answers, and the protocol that each of them meets."""
