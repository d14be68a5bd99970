"""What every question shares: the training runs, the fitted surrogates and the snapshot."""
