"""Engines. They see models through the protocol only, and hold arrays and pytrees only."""
