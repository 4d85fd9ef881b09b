"""The files that dclust stores: where they may go, whose they are, and how they are written and checked."""
