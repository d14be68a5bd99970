"""Opening a campaign whose files may be damaged, and rebuilding what its other files allow.

`opening.py` is the way in. All repairs are made in memory, so a reader leaves the folder as it is,
and a writer stores them with its next commit.
"""
