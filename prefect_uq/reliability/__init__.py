"""The probability that an output passes a limit: arrays in, arrays out."""
