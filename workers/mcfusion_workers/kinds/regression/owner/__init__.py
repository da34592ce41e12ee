"""An owner's side of a regression: the only code that sees its rows."""
