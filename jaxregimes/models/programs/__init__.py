"""Users' own NumPyro programs: the pieces to write them with, and how they are sampled."""

from jaxregimes.models.programs import pieces

__all__ = ["pieces"]
