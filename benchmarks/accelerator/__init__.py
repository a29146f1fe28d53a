"""A check of a GPU: its answers, its speed beside the CPU, and XLA's options."""
