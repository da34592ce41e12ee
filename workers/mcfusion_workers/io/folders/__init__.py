"""Folders as Spark, Hive, Dask and Delta write them: which files count, and their partitions."""
