"""Files and pandas objects in, a checked dated series out."""

from jaxregimes.data import datasets

__all__ = ["datasets"]
