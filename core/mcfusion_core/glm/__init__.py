"""An owner's rows as numbers, and what turns a family into a likelihood of them."""
