"""The Python client of the distcar service."""

from distcar.client.channel import ServerError
from distcar.client.client import Client
from distcar.service.model import Job, JobState

__all__ = ["Client", "Job", "JobState", "ServerError"]
