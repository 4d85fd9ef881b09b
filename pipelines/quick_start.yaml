# yaml-language-server: $schema=schema.json
# dclust run pipelines/quick_start.yaml
input: data/customers.csv  # made-up rows
steps:
  segments: {use: kmeans, n_clusters: 4}
output: ../runs/quick_start
