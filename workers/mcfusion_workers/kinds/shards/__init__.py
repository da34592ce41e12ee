"""Dividing the tables of an entry into shards, each with an owner, for any kind of model."""
