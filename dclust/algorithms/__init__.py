"""What the methods share: seeding, iterations, restarts, choosing K, summaries, graphs and trees."""
