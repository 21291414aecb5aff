"""Records, model files, and the archives that hold saved fits."""
