"""The actor that runs a job, the cluster connection and placement. Internal."""
