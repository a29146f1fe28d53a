"""How code runs: process settings, compilation, devices and threads, and the progress bar."""
