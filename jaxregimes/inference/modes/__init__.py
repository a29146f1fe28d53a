"""Finding a posterior's modes before sampling it, moving between them, and weighing them."""
