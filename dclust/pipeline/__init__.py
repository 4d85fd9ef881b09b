"""Running a job: clusters and run folders."""
