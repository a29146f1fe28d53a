"""Many series at once: on this machine's cores, on a mesh of devices, or through an executor."""
