"""The sites that dial in: who they are, and the messages of their studies."""
