"""What an owner certifies about its likelihood, as sums over its rows."""
