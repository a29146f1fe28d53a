"""An autoregression about a mean that switches (Hamilton 1989)."""
