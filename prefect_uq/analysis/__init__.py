"""What every analysis shares: the training runs, the fitted surrogates and the snapshot."""
