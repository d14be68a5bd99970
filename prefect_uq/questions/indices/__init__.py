"""Which inputs matter: sensitivity indices, and each output's statistics."""
