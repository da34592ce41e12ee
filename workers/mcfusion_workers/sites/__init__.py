"""The protocol between a job and the sites that keep their own rows, and the job's side of it."""
