"""Models written in Python: importing them, calling them and checking them."""
