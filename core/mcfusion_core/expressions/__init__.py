"""Log densities in closed form: parsing, derivatives, certified bounds and exact draws."""
