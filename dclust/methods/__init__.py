"""Each clustering method is one module or small package here, and none imports another."""
