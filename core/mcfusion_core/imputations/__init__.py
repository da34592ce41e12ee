"""Multiple imputation: each completed copy is a product of its own, and the answer mixes them."""
