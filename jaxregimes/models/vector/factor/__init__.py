"""One common factor whose mean switches."""
