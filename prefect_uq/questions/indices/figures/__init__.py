"""The figures of the indices. Importing any of them imports Matplotlib."""
