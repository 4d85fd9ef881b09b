"""What clusters mean: their centres, contributions, typical rows, rules, tree, stability and subjects."""
