"""What surrounds the arithmetic: compiling, caches, the memory budget and progress."""
