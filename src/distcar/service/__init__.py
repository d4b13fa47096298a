"""The gRPC front end, job store, scheduler and metrics."""
