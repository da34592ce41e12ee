"""The sites that dial in: who they are, and how much they may send."""
