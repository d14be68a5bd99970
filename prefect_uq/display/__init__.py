"""The canvas, and numbers and names as people read them. Nothing here knows of a campaign."""
