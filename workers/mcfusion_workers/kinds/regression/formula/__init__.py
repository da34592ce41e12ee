"""The formula language, and the design that it stands for. It sees no rows."""
