"""References to data, access rules and the table reader."""
