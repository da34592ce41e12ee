"""What a site runs beside its own table. It takes messages of plain data, and trusts none."""
