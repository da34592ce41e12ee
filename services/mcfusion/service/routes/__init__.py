"""The routes under /v1. Their docstrings are shown in the OpenAPI document."""
