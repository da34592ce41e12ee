"""The Python client of the REST service. Only `Client` is public."""

from mcfusion.client.rest import Client

__all__ = ["Client"]
