# yaml-language-server: $schema=schema.json
# Lerman's criterion picks K. The summary holds its curve, and what the other rules would pick.
input:
  path: data/customers.csv
  columns: [age, visits, basket]
steps:
  sweep: {use: kmeans, n_clusters: "2:12", criterion: lerman}
output: ../runs/k_by_lerman
