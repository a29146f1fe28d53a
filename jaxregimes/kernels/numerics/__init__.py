"""Small arithmetic and random variates, written so that XLA fuses them."""
