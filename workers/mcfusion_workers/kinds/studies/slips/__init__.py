"""Warnings about tables of studies that can be read, but probably do not mean what they say."""
