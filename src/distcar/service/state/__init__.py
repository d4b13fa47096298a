"""The state folder: the job store, uploads, and what each client holds."""
